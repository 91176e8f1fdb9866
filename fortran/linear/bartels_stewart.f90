!> The method of Bartels and Stewart (1972): both pencils in real Schur form.
module bartels_stewart_dp
   use backend_dp, only: wp
   use dense_dp, only: frobenius, mirror_upper, multiply, multiply_symmetric, times
   use operators_dp, only: linear_operator
   use patterns_dp, only: pattern
   use schur_dp, only: decompose
   use schur_types_dp, only: schur_form
   use triangular_dp, only: solve_triangular
   implicit none
   private

   type, public, extends(linear_operator) :: bartels_stewart
      type(schur_form) :: first
      !> Not allocated if both pencils are the same.
      type(schur_form), allocatable :: second
   contains
      procedure :: factor, solve, typical_gain
   end type bartels_stewart

contains

   !> Without L or M that factor is the identity; without B the second pencil is the first.
   subroutine factor(op, discrete, a, l, b, m, ok)
      class(bartels_stewart), intent(out) :: op
      logical, intent(in) :: discrete
      real(wp), intent(in) :: a(:, :)
      real(wp), intent(in), optional :: l(:, :), b(:, :), m(:, :)
      logical, intent(out) :: ok

      op%discrete = discrete
      op%rows = size(a, 1)
      op%columns = op%rows
      call decompose(a, l, .true., op%first, ok)
      if (.not. (ok .and. present(b))) return
      op%columns = size(b, 1)
      allocate (op%second)
      call decompose(b, m, .true., op%second, ok)
   end subroutine factor

   subroutine solve(op, c, symmetric)
      class(bartels_stewart), intent(inout) :: op
      real(wp), intent(inout), contiguous :: c(:, :)
      logical, intent(in) :: symmetric

      if (allocated(op%second)) then
         call solve_with(op%second)
      else
         call solve_with(op%first)
      end if

   contains

      subroutine solve_with(second)
         type(schur_form), intent(in) :: second
         procedure(multiply), pointer :: finish

         finish => multiply
         if (symmetric) finish => multiply_symmetric
         call finish("NN", times("TN", op%first%left, c), second%left, c, -1.0_wp)
         call solve_reduced(op%first, second, op%discrete, symmetric, c, op%singular)
         call finish("NT", times("NN", op%first%right, c), second%right, c)
      end subroutine solve_with
   end subroutine solve

   !> Errors with no structure have none in the Schur basis either, so no change of basis is made.
   real(wp) function typical_gain(op)
      class(bartels_stewart), intent(inout) :: op
      real(wp), allocatable :: c(:, :)

      c = pattern(op%rows, op%columns, 1)
      typical_gain = 1/frobenius(c)
      if (allocated(op%second)) then
         call solve_reduced(op%first, op%second, op%discrete, .false., c, op%singular)
      else
         call mirror_upper(c)
         call solve_reduced(op%first, op%first, op%discrete, .true., c, op%singular)
      end if
      typical_gain = typical_gain*frobenius(c)
   end function typical_gain

   subroutine solve_reduced(first, second, discrete, symmetric, c, singular)
      type(schur_form), intent(in) :: first, second
      logical, intent(in) :: discrete, symmetric
      real(wp), intent(inout), contiguous :: c(:, :)
      logical, intent(inout) :: singular
      logical :: pairs(size(c, 2))
      integer :: j

      pairs = [(second%s(j + 1, j) /= 0, j=1, size(c, 2) - 1), .false.]
      if (discrete) then
         call solve_triangular(size(c, 1), size(c, 2), first%s, second%s, -1.0_wp, first%t, &
                               second%t, pairs, symmetric, c, singular)
      else
         call solve_triangular(size(c, 1), size(c, 2), first%s, second%t, 1.0_wp, first%t, &
                               second%s, pairs, symmetric, c, singular)
      end if
   end subroutine solve_reduced
end module bartels_stewart_dp
