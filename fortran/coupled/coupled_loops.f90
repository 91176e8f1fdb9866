!> The coupled Lyapunov operator L(X) = shift X - H(X) of the closed loop, where H is that of
!> coupled_problems.f90. A positive `shift` is a discount.
!>
!> The loop is stable in mean square exactly if some X > 0 has L(X) > 0.
module coupled_loops
   use coupled_gains, only: coupled_gain, gain_changes
   use coupled_problems, only: coupled_problem, mean_change
   use definiteness, only: definiteness_of
   use dense_dp, only: add_to_diagonal, identity, mirror_upper, multiply, times
   use inverse_dp, only: invert
   use kinds, only: dp
   use krylov, only: implicit_operator
   use products, only: plain
   use smith_dp, only: smith_operator
   use vocabulary, only: proved
   implicit none
   private

   type, public, extends(implicit_operator) :: coupled_loop
      !> The model under the gains, which has no inputs left.
      type(coupled_problem) :: closed
      real(dp) :: shift = 0
      !> Associated for the derivative of a game, in which a player's X also feels how the gains of
      !> the others move.
      type(coupled_problem), pointer :: game => null()
      type(coupled_gain) :: gain
      !> The preconditioner is the whole inverse, on the `upper` triangles, where that is small.
      !> Else it is each mode's own equation, and then that of the modes' average. That gathers a
      !> residual with the `shares`, and spreads its solution with the `sizes`.
      real(dp), allocatable :: inverse(:, :), shares(:), sizes(:)
      logical, allocatable :: upper(:, :)
      type(smith_operator), allocatable :: own(:)
      type(smith_operator) :: average
   contains
      procedure :: close_with, factor, apply, precondition, is_lyapunov_function
   end type coupled_loop

contains

   !> The preconditioner stays as it was.
   subroutine close_with(op, problem, k)
      class(coupled_loop), intent(inout) :: op
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(in), contiguous :: k(:, :, :)
      integer :: i, l

      op%closed = coupled_problem(problem%n, 0, problem%modes, problem%discrete, problem%jumps_last)
      op%closed%p = problem%p
      op%closed%g = problem%g(:, :problem%n, :, :)
      do i = 1, merge(problem%modes, 0, problem%m > 0)
         do l = 1, size(problem%g, 3)
            call multiply("NN", problem%g(:, problem%n + 1:, l, i), k(:, :, i), &
                          op%closed%g(:, :, l, i), -1.0_dp, 1.0_dp)
         end do
      end do
   end subroutine close_with

   function apply(op, x) result(y)
      class(coupled_loop), intent(inout) :: op
      real(dp), intent(in), contiguous :: x(:, :)
      real(dp), allocatable :: y(:, :), d(:, :, :), changes(:, :, :), cross(:, :)
      integer :: n, i

      n = size(x, 1)
      d = reshape(x, [shape(x), 1])
      if (associated(op%game)) changes = gain_changes(op%game, op%gain, d)
      d = mean_change(op%closed, d, plain)
      y = op%shift*x - d(:, :, 1)
      do i = 1, op%closed%modes
         if (associated(op%game)) then
            cross = times("TN", op%gain%slope(:, :, i), changes(:, :, i))
            y(:, n*(i - 1) + 1:n*i) = y(:, n*(i - 1) + 1:n*i) + cross + transpose(cross)
         end if
         call mirror_upper(y(:, n*(i - 1) + 1:n*i))
      end do
   end function apply

   !> Makes the preconditioner. Not `ok` where that shows that the loop is not stable.
   subroutine factor(op, shift, ok)
      class(coupled_loop), intent(inout) :: op
      real(dp), intent(in) :: shift
      logical, intent(out) :: ok
      ! With up to so many unknowns, the inverse costs less than the iterations that it saves. A
      ! game's operator is too costly to write out.
      integer, parameter :: few_unknowns = 100
      ! A loop whose powers die out sooner is too fast for the modes to share an error.
      integer, parameter :: slow_powers = 3
      real(dp), allocatable :: mean(:, :), jumps(:, :)
      real(dp) :: rate
      integer :: i, j

      op%shift = shift
      if (allocated(op%inverse)) deallocate (op%inverse)
      associate (n => op%closed%n, modes => op%closed%modes, p => op%closed%p, f => op%closed%g)
         if (n*(n + 1.0_dp)/2*modes <= few_unknowns .and. .not. associated(op%game)) then
            op%upper = reshape([((i <= mod(j, n), i=0, n - 1), j=0, n*modes - 1)], [n, n*modes])
            op%inverse = identity(count(op%upper))
            do j = 1, size(op%inverse, 2)
               op%inverse(:, j) = pack(op%apply(symmetric(op%inverse(:, j), op%upper)), op%upper)
            end do
            call invert(op%inverse, ok)
            return
         end if
         if (.not. allocated(op%own)) allocate (op%own(modes))
         do i = 1, modes
            call factor_alone(f(:, :, 1, i), p(i, i), op%own(i))
            if (.not. ok) return
         end do
         if (allocated(op%shares)) deallocate (op%shares)
         if (all(p*(1 - identity(modes)) == 0)) return
         ! The rows of P add up to about its largest eigenvalue, or for a covariance the columns.
         ! One step of inverse iteration then gives its eigenvectors.
         rate = min(maxval(sum(p, 1)), maxval(sum(p, 2)))
         jumps = -p
         call add_to_diagonal(jumps, rate + sqrt(epsilon(rate))*maxval(abs(p)))
         call invert(jumps, ok)
         if (ok) then
            op%shares = sum(jumps, 1)/sum(jumps)
            op%sizes = sum(jumps, 2)/dot_product(op%shares, sum(jumps, 2))
            mean = reshape(matmul(reshape(f(:, :, 1, :), [n*n, modes]), op%shares*op%sizes), [n, n])
            call factor_alone(mean, rate, op%average)
            if (op%closed%discrete) ok = ok .and. op%average%count >= slow_powers
            if (.not. ok) deallocate (op%shares)
         end if
      end associate
      ok = .true.

   contains

      !> The equation of one loop F that stays in its mode with the probability or the rate p. Not
      !> `ok` unless it is stable.
      subroutine factor_alone(f, p, alone)
         real(dp), intent(in), contiguous :: f(:, :)
         real(dp), intent(in) :: p
         type(smith_operator), intent(out) :: alone
         integer, parameter :: most_powers = 55
         real(dp), parameter :: left_out = 0.05_dp
         real(dp), allocatable :: staying(:, :)

         if (op%closed%discrete) staying = sqrt(p/(1 + shift))*f
         if (.not. op%closed%discrete) staying = f + (p - shift)/2*identity(size(f, 1))
         call alone%factor(staying, op%closed%discrete, 0.0_dp, most_powers, ok, left_out)
      end subroutine factor_alone
   end subroutine factor

   function precondition(op, x) result(y)
      class(coupled_loop), intent(inout) :: op
      real(dp), intent(in), contiguous :: x(:, :)
      real(dp), allocatable :: y(:, :), mean(:, :), rest(:, :)
      integer :: n, i

      n = size(x, 1)
      if (allocated(op%inverse)) then
         y = symmetric(matmul(op%inverse, pack(x, op%upper)), op%upper)
         return
      end if
      y = x
      do i = 1, op%closed%modes
         call op%own(i)%solve(y(:, n*(i - 1) + 1:n*i), symmetric=.true.)
      end do
      if (.not. allocated(op%shares)) return
      ! Fast jumps leave an error that all modes share.
      rest = x - op%apply(y)
      mean = reshape(matmul(reshape(rest, [n*n, op%closed%modes]), op%shares), [n, n])
      call op%average%solve(mean, symmetric=.true.)
      do i = 1, op%closed%modes
         y(:, n*(i - 1) + 1:n*i) = y(:, n*(i - 1) + 1:n*i) + op%sizes(i)*mean
      end do
   end function precondition

   !> Whether X > 0 and L(X) > 0, when each diagonal entry of the latter may be off by its `errors`.
   logical function is_lyapunov_function(op, x, errors) result(is)
      class(coupled_loop), intent(inout) :: op
      real(dp), intent(in), contiguous :: x(:, :)
      real(dp), intent(in), optional :: errors(:)
      real(dp), allocatable :: form(:, :, :), decrease(:, :, :)
      integer :: n, i

      n = size(x, 1)
      form = reshape(x, [n, n, op%closed%modes])
      decrease = reshape(op%apply(x), shape(form))
      is = .true.
      do i = 1, op%closed%modes
         if (is) is = definiteness_of(form(:, :, i:i)) == proved
         if (is) is = definiteness_of(decrease(:, :, i:i), errors) == proved
      end do
   end function is_lyapunov_function

   !> The matrices with these entries in their `upper` triangles.
   pure function symmetric(entries, upper) result(x)
      real(dp), intent(in) :: entries(:)
      logical, intent(in) :: upper(:, :)
      real(dp), allocatable :: x(:, :)
      integer :: first

      x = unpack(entries, upper, 0.0_dp)
      do first = 1, size(x, 2), size(x, 1)
         call mirror_upper(x(:, first:first + size(x, 1) - 1))
      end do
   end function symmetric
end module coupled_loops
