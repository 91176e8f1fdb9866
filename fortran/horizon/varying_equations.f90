!> The Riccati differential equation with data that are polynomials on each piece of a horizon:
!>
!>    dX/dt = A'X + XA + Q - (XB + S) R^-1 (XB + S)',   with t the time to go.
module varying_equations
   use balancing, only: balance_problem
   use collocation, only: barycentric_weights, lagrange
   use dense_dp, only: mirror_upper, multiply, times
   use kinds, only: dp
   use multifold, only: add_matrix
   use multifold_inverse, only: invert_multifold
   use patterns, only: pattern
   use problems, only: riccati_problem
   use products, only: multifold_product
   use requests, only: request
   use rescaling, only: diagonal_scaling
   use stage_lists, only: largest_entries, scale_stages, stage_data, unpack_stages
   implicit none
   private
   public :: unpack_varying, part_of, values_in, balance_equation, perturb_data, is_time_invariant
   public :: instant_at, find_slope, closed_loop, term_sizes, terms_of_r

   !> Its stages are the values at the Chebyshev points of each piece, whose ends are shared.
   type, public, extends(stage_data) :: varying_equation
      !> Those points as shares of a piece, and their barycentric weights.
      real(dp), allocatable :: places(:), weights(:)
      !> The caller's states and inputs are these times 2^shift.
      integer, allocatable :: state_shifts(:), input_shifts(:)
   end type varying_equation

   !> The data at one time. S is not allocated if it is zero.
   type, public :: instant
      real(dp), allocatable :: a(:, :, :), b(:, :, :), q(:, :), r(:, :), s(:, :)
      real(dp), allocatable :: r_inverse(:, :, :)
      !> XB + S and K', for the last X whose slope was found.
      real(dp), allocatable :: coupling(:, :, :), kt(:, :, :)
   end type instant

contains

   subroutine unpack_varying(packed, options, eq)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      type(varying_equation), intent(out) :: eq
      integer :: j

      call unpack_stages(packed, options, eq%stage_data)
      eq%places = [(sin(acos(0.0_dp)*j/options%degree)**2, j=0, options%degree)]
      eq%weights = barycentric_weights(eq%places)
   end subroutine unpack_varying

   !> The equation between two shares of a piece, as a horizon of one piece.
   type(varying_equation) function part_of(eq, piece, from, to) result(part)
      type(varying_equation), intent(in) :: eq
      integer, intent(in) :: piece
      real(dp), intent(in) :: from, to
      real(dp) :: shares(size(eq%places), size(eq%places))
      integer :: j

      part%period = size(eq%places)
      part%places = eq%places
      part%weights = eq%weights
      do j = 1, part%period
         shares(:, j) = lagrange(eq%places, eq%weights, from + (to - from)*eq%places(j))
      end do
      part%a = spread(resampled(eq%a(:, :, 1, :)), 3, 1)
      part%b = spread(resampled(eq%b(:, :, 1, :)), 3, 1)
      part%q = resampled(eq%q)
      part%r = resampled(eq%r)
      if (.not. allocated(eq%s)) return
      part%s = resampled(eq%s)
      if (all(part%s == 0)) deallocate (part%s)

   contains

      function resampled(values) result(own)
         real(dp), intent(in) :: values(:, :, :)
         real(dp), allocatable :: own(:, :, :)

         own = values_in(eq, piece, values)
         if (size(own, 3) == 1) return
         own = reshape(times("NN", reshape(own, [size(own(:, :, 1)), size(own, 3)]), shares), &
                       shape(own))
      end function resampled
   end function part_of

   !> Those of a matrix's `values` that belong to a piece.
   function values_in(eq, piece, values) result(own)
      type(varying_equation), intent(in) :: eq
      integer, intent(in) :: piece
      real(dp), intent(in) :: values(:, :, :)
      real(dp), allocatable :: own(:, :, :)

      associate (degree => min(size(eq%places), size(values, 3)) - 1)
         own = values(:, :, 1 + (piece - 1)*degree:1 + piece*degree)
      end associate
   end function values_in

   !> Scales the data by powers of two, as an algebraic equation would be that had the largest value
   !> of each entry. The border keeps its unit.
   subroutine balance_equation(eq)
      type(varying_equation), intent(inout) :: eq
      ! So that a product of two units is far from overflow.
      integer, parameter :: widest = 200
      type(riccati_problem) :: largest
      type(diagonal_scaling) :: scaling
      integer :: middle

      largest = largest_entries(eq%stage_data)
      largest%discrete = .false.
      call balance_problem(largest, .true., .false., scaling)
      middle = (maxval(scaling%column) + minval(scaling%column))/2
      eq%state_shifts = [max(-widest, min(scaling%column - middle, widest)), &
                         spread(0, 1, eq%border)]
      eq%input_shifts = max(-widest, min(scaling%input - middle, widest))
      call scale_stages(eq%stage_data, eq%state_shifts, eq%input_shifts)
   end subroutine balance_equation

   pure logical function is_time_invariant(eq)
      type(varying_equation), intent(in) :: eq

      is_time_invariant = max(size(eq%a, 4), size(eq%b, 4), size(eq%q, 3), size(eq%r, 3)) == 1
      if (allocated(eq%s)) is_time_invariant = is_time_invariant .and. size(eq%s, 3) == 1
   end function is_time_invariant

   !> Changes each entry of the matrices that vary by about this relative `error`.
   subroutine perturb_data(eq, error, seed)
      type(varying_equation), intent(inout) :: eq
      real(dp), intent(in) :: error
      integer, intent(in) :: seed

      call perturb(eq%a(:, :, 1, :), 1, .false.)
      call perturb(eq%b(:, :, 1, :), 2, .false.)
      call perturb(eq%q, 3, .true.)
      call perturb(eq%r, 4, .true.)
      if (allocated(eq%s)) call perturb(eq%s, 5, .false.)

   contains

      subroutine perturb(values, argument, is_symmetric)
         real(dp), intent(inout) :: values(:, :, :)
         integer, intent(in) :: argument
         logical, intent(in) :: is_symmetric
         real(dp), allocatable :: change(:, :)

         if (size(values, 3) == 1) return
         change = error*pattern(size(values, 1), size(values, 2), 5*seed + argument)
         if (is_symmetric) call mirror_upper(change)
         values = values + values*spread(change, 3, size(values, 3))
      end subroutine perturb
   end subroutine perturb_data

   !> The data at a `share` of the way through a piece. What is constant is taken only once, so the
   !> `limbs` must stay the same. Not `ok` if R is singular.
   subroutine instant_at(eq, piece, share, limbs, now, ok)
      type(varying_equation), intent(in) :: eq
      integer, intent(in) :: piece, limbs
      real(dp), intent(in) :: share
      type(instant), intent(inout) :: now
      logical, intent(out) :: ok
      real(dp) :: shares(size(eq%places))
      logical :: is_new

      shares = lagrange(eq%places, eq%weights, share)
      is_new = .not. allocated(now%a)
      associate (n => size(eq%b, 1), m => size(eq%b, 2))
         if (is_new) then
            allocate (now%a(n, n, 1), now%b(n, m, 1), now%q(n, n), now%r_inverse(m, m, limbs), &
                      now%coupling(n, m, limbs), now%kt(n, m, limbs))
            if (allocated(eq%s)) allocate (now%s(n, m))
         end if
         call interpolate(n*n, size(eq%a, 4), eq%a, now%a)
         call interpolate(n*m, size(eq%b, 4), eq%b, now%b)
         call interpolate(n*n, size(eq%q, 3), eq%q, now%q)
         if (allocated(eq%s)) call interpolate(n*m, size(eq%s, 3), eq%s, now%s)
         ok = .true.
         if (.not. is_new .and. size(eq%r, 3) == 1) return
         now%r_inverse = 0
         call interpolate(m*m, size(eq%r, 3), eq%r, now%r_inverse)
         now%r = now%r_inverse(:, :, 1)
         call invert_multifold(now%r_inverse, ok)
      end associate

   contains

      subroutine interpolate(length, count, values, own)
         integer, intent(in) :: length, count
         real(dp), intent(in) :: values(length, count)
         real(dp), intent(inout) :: own(length)
         integer :: j

         if (count == 1) then
            if (is_new) own = values(:, 1)
            return
         end if
         own = 0
         do j = 1, size(shares)
            own = own + shares(j)*values(:, (piece - 1)*(size(shares) - 1) + j)
         end do
      end subroutine interpolate
   end subroutine instant_at

   !> A matrix whose symmetric part is dX/dt, in the precision of X.
   subroutine find_slope(now, x, slope)
      type(instant), intent(inout) :: now
      real(dp), intent(in), contiguous :: x(:, :, :)
      real(dp), intent(out), contiguous :: slope(:, :, :)

      if (size(x, 3) == 1) then
         call multiply("NN", x(:, :, 1), now%b(:, :, 1), now%coupling(:, :, 1))
         if (allocated(now%s)) now%coupling(:, :, 1) = now%coupling(:, :, 1) + now%s
         call multiply("NN", now%coupling(:, :, 1), now%r_inverse(:, :, 1), now%kt(:, :, 1))
         slope(:, :, 1) = now%q
         call multiply("NN", x(:, :, 1), now%a(:, :, 1), slope(:, :, 1), 2.0_dp, 1.0_dp)
         call multiply("NT", now%kt(:, :, 1), now%coupling(:, :, 1), slope(:, :, 1), -1.0_dp, &
                       1.0_dp)
      else
         now%coupling = multifold_product("NN", x, now%b)
         if (allocated(now%s)) call add_matrix(now%coupling, now%s)
         now%kt = multifold_product("NN", now%coupling, now%r_inverse)
         slope = 2*multifold_product("NN", x, now%a)
         call add_matrix(slope, now%q)
         call add_matrix(slope, multifold_product("NT", now%kt, now%coupling), -1)
      end if
   end subroutine find_slope

   !> A - BK.
   subroutine closed_loop(now, loop)
      type(instant), intent(in) :: now
      real(dp), intent(out), contiguous :: loop(:, :)

      loop = now%a(:, :, 1)
      call multiply("NT", now%b(:, :, 1), now%kt(:, :, 1), loop, -1.0_dp, 1.0_dp)
   end subroutine closed_loop

   !> The diagonal of what a step adds to X if none of its terms cancel, and in a second column that
   !> of XBK, whose error lasts only for the `fast` time in which the feedback removes it. That is
   !> limited, or an iteration that diverges would pass its own growth off as rounding.
   pure function term_sizes(now, x, h, fast) result(sizes)
      type(instant), intent(in) :: now
      real(dp), intent(in) :: x(:, :), h, fast
      real(dp), parameter :: most_from_gain = 1e8_dp
      real(dp) :: sizes(size(x, 1), 2)
      integer :: i, k

      sizes = 0
      do i = 1, size(x, 1)
         sizes(i, 1) = abs(x(i, i)) + 2*h*(2*sum(abs(x(:, i)*now%a(:, i, 1))) + abs(now%q(i, i)))
         do k = 1, size(now%b, 2)
            sizes(i, 2) = sizes(i, 2) + fast*abs(now%kt(i, k, 1))*sum(abs(x(:, i)*now%b(:, k, 1)))
         end do
         sizes(i, 2) = min(sizes(i, 2), most_from_gain*abs(x(i, i)))
      end do
   end function term_sizes

   !> The diagonal of the terms that cancel in K'RK, as they do if R is nearly singular. Rounding R
   !> and its inverse changes the slope by a last bit of those.
   function terms_of_r(now) result(sizes)
      type(instant), intent(in) :: now
      real(dp) :: sizes(size(now%q, 1))

      associate (kt => now%kt(:, :, 1), coupling => now%coupling(:, :, 1))
         sizes = max(0.0_dp, sum(abs(kt)*times("NN", abs(kt), abs(now%r)) - 2*kt*coupling &
                     + abs(coupling)*times("NN", abs(coupling), abs(now%r_inverse(:, :, 1))), 2))
      end associate
   end function terms_of_r
end module varying_equations
