!> A running estimate of the rounding errors of plain Riccati steps, at a cost of O(n^2) for each.
!>
!> The error in X lies between -P and P, in the order of symmetric matrices. A step turns P into
!> F'PF + D, where the diagonal D bounds its own rounding through |X| <= diag(s), and s has weighted
!> sums of the rows of |X|. To carry P would cost as much as the step. So it is sampled: each column
!> of a thin Z becomes F'z plus random numbers with the variances D, and P is the mean of zz'.
module plain_errors
   use, intrinsic :: iso_c_binding, only: c_int, c_int64_t, c_intptr_t, c_ptr
   use kinds, only: dp
   use padded_matrices, only: exchange, matrix, multiply, reserve, squares, trace_of_product
   use plain_steps, only: plain_step, step_matrices
   implicit none
   private
   public :: begin_errors, carry_errors

   !> With so many columns, one estimate in a thousand is a tenth of the trace of P.
   integer, parameter :: samples = 8
   !> The columns that `begin_steps` has to leave for this module.
   integer, parameter, public :: columns_for_errors = 4*samples + 6

   type, public :: sampled_errors
      !> Z after the step and before it, the diagonal of D, B'Z, and W^-1 times that.
      type(matrix) :: z, last_z, variances, bz, vz
      !> The first so many states are the caller's. The others are a border of affine terms, which
      !> those do not depend on.
      integer :: states
      integer(c_int64_t) :: random_bits(4)
      !> The largest relative errors so far, of X and of the gain, without and with the border.
      real(dp) :: of_x = 0, of_gain = 0
   end type sampled_errors

   type, bind(c) :: step_rounding
      !> The relative error that rounding the terms of W leaves in its inverse, whatever the units
      !> of the inputs.
      real(dp) :: in_weight
      !> The square of what rounding B'XA and W does to K, without and with the border.
      real(dp) :: in_gain(2)
      !> The trace of D.
      real(dp) :: total
   end type step_rounding

   interface
      !> These are in step_rounding.c.
      subroutine bound_rounding(found, variances, step, states, work) &
         bind(c, name="pyricc_bound_rounding")
         import :: c_int, c_intptr_t, c_ptr, step_matrices, step_rounding
         implicit none
         type(step_rounding), intent(out) :: found
         type(c_ptr), value :: variances
         type(step_matrices), intent(in) :: step
         integer(c_int), value :: states
         integer(c_intptr_t), value :: work
      end subroutine bound_rounding

      real(dp) function add_noise(z, variances, state) bind(c, name="pyricc_add_noise")
         import :: c_int64_t, c_ptr, dp, matrix
         implicit none
         type(matrix), intent(in) :: z
         type(c_ptr), value :: variances
         integer(c_int64_t), intent(inout) :: state(4)
      end function add_noise

      real(dp) function squares_within(a, rows, columns) bind(c, name="pyricc_squares_within")
         import :: c_int, dp, matrix
         implicit none
         type(matrix), intent(in) :: a
         integer(c_int), value :: rows, columns
      end function squares_within
   end interface

contains

   subroutine begin_errors(errors, step, states)
      type(sampled_errors), intent(out) :: errors
      type(plain_step), intent(inout) :: step
      integer, intent(in) :: states

      errors%states = states
      errors%random_bits = [88172645463325252_c_int64_t, 2685821657736338717_c_int64_t, &
                            6364136223846793005_c_int64_t, 1442695040888963407_c_int64_t]
      call reserve(step%space, step%of%x%rows, samples, errors%z, errors%last_z)
      call reserve(step%space, step%of%x%rows, 1, errors%variances)
      call reserve(step%space, step%of%r%rows, samples, errors%bz, errors%vz)
   end subroutine begin_errors

   !> Takes the errors over the step that was just taken. A change E in X changes K' by F'EV, where
   !> V = B W^-1.
   subroutine carry_errors(errors, step)
      type(sampled_errors), intent(inout) :: errors
      type(plain_step), intent(in) :: step
      ! If the error in X may be this share of W, that need not be definite at all.
      real(dp), parameter :: doubtful = 0.05_dp
      ! D is what rounding does on average. The errors of a single step need not average out.
      real(dp), parameter :: worst_case = 4
      type(step_rounding) :: own
      real(dp) :: along_loop, along_inputs, in_x

      call bound_rounding(own, errors%variances%at, step%of, errors%states, step%space%next)
      call exchange(errors%z, errors%last_z)
      call multiply(errors%z, step%of%ft, errors%last_z, "N")
      call multiply(errors%bz, step%of%bt, errors%last_z, "N")
      call multiply(errors%vz, step%of%inverse, errors%bz, "N")
      along_inputs = squares(errors%vz)/samples
      along_loop = add_noise(errors%z, errors%variances%at, errors%random_bits)/samples
      call raise(errors%of_x, (along_loop + worst_case*own%total)**2, squares(step%of%x))
      call raise(errors%of_gain, along_inputs*along_loop + own%in_gain(2), squares(step%of%kt))
      errors%of_gain = max(errors%of_gain, own%in_weight)
      if (0 < own%total .and. own%total < sqrt(tiny(doubtful))) errors%of_x = 1
      if (.not. abs(trace_of_product(errors%bz, errors%vz)) <= doubtful*samples) errors%of_gain = 1
      if (errors%states == step%of%x%rows) return
      ! A large border must not hide an error in the rest of X or of the gain.
      associate (n => errors%states, kt => step%of%kt)
         in_x = squares_within(errors%z, n, samples)/samples
         call raise(errors%of_x, in_x**2, squares_within(step%of%x, n, n))
         call raise(errors%of_gain, along_inputs*in_x + own%in_gain(1), &
                    squares_within(kt, n, kt%columns))
      end associate
   end subroutine carry_errors

   !> Raises a relative `error` to that which these squares give. Where they have left the range
   !> of doubles, nothing is known.
   pure subroutine raise(error, squared_error, squared_size)
      real(dp), intent(inout) :: error
      real(dp), intent(in) :: squared_error, squared_size
      real(dp), parameter :: least = tiny(error)/epsilon(error)**3

      if (.not. (squared_size <= huge(error) .and. squared_error <= huge(error))) then
         error = 1
      else if (squared_error > error**2*squared_size) then
         error = min(1.0_dp, sqrt(squared_error/max(squared_size, tiny(error))))
      end if
      if (0 < squared_size .and. squared_size < least) error = 1
   end subroutine raise
end module plain_errors
