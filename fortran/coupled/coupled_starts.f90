!> The ways to a first X of coupled equations and of games.
module coupled_starts
   use coupled_gains, only: coupled_gain, evaluate_coupled
   use coupled_loops, only: coupled_loop
   use coupled_problems, only: coupled_problem
   use dense_dp, only: congruence, frobenius, identity
   use growing_forms, only: find_growing_form
   use interrupts, only: stop_requested
   use kinds, only: dp
   use products, only: plain
   implicit none
   private
   public :: recur, withdraw_discount, follow_horizon

   !> A relative change from which Newton's method needs one step and one to confirm it.
   real(dp), parameter :: settled = 1e-10_dp

contains

   !> Steps of the Riccati recursion, in one limb, for as long as they converge fast. A game has
   !> other equilibria to fall into, so it is followed however they converge.
   subroutine recur(problem, x, steps, ok)
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(inout), contiguous :: x(:, :, :)
      integer, intent(out) :: steps
      logical, intent(out) :: ok
      ! After the first few steps, each must leave at most this share of the change.
      real(dp), parameter :: fast = 0.7_dp, near = 1e-6_dp
      integer, parameter :: first_steps = 6, most_steps = 3000
      real(dp), allocatable :: residual(:, :, :)
      type(coupled_gain) :: gain
      real(dp) :: change

      allocate (residual, mold=x)
      do steps = 1, most_steps
         call evaluate_coupled(problem, x, plain, gain, residual, ok)
         if (.not. ok .or. stop_requested()) return
         x = x + residual
         change = frobenius(residual(:, :, 1))/max(frobenius(x(:, :, 1)), tiny(x))
         if (.not. change > settled) exit
         if (.not. allocated(problem%owner) .and. change > fast**(steps - first_steps)) exit
      end do
      ok = change <= near
   end subroutine recur

   !> Makes the gains K stabilize in mean square, and gives their cost to go X. Any gains do under a
   !> large discount. That is withdrawn in steps, and after each the gains are improved for a unit
   !> cost. If the steps stall, there may be a `direction` of a growing form.
   subroutine withdraw_discount(problem, k, x, steps, direction, ok)
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(inout), contiguous :: k(:, :, :)
      real(dp), intent(inout), contiguous :: x(:, :, :)
      integer, intent(out) :: steps
      real(dp), allocatable, intent(out) :: direction(:)
      logical, intent(out) :: ok
      ! A witness is sought whenever the step has become so many times shorter beside the discount.
      real(dp), parameter :: shorter = 1e3_dp, stalled = 1e-13_dp, first_discount = 2.0_dp**(-6)
      integer, parameter :: most_steps = 400
      type(coupled_problem) :: unit
      type(coupled_loop) :: loop
      type(coupled_gain) :: gain
      real(dp), allocatable :: residual(:, :, :)
      real(dp) :: discount, step, search_below
      logical :: has_stalled

      unit = problem
      unit%w = spread(identity(problem%n + problem%m), 3, problem%modes)
      allocate (residual, mold=x)
      call loop%close_with(problem, k)
      discount = 0
      steps = 0
      do while (.not. is_stable(discount))
         ok = discount < sqrt(huge(x)) .and. .not. stop_requested()
         if (.not. ok) return
         discount = max(8*discount, first_discount)
      end do
      step = discount
      search_below = 1/shorter
      do while (discount > 0)
         steps = steps + 1
         call evaluate_coupled(unit, x, plain, gain, residual, ok)
         if (.not. ok) return
         k = gain%k
         call loop%close_with(problem, k)
         do while (.not. is_stable(max(discount - step, 0.0_dp)))
            step = min(step, discount)/4
            has_stalled = step < stalled*max(discount, 0.01_dp) .or. steps > most_steps
            if (step < search_below*discount .or. has_stalled) then
               search_below = search_below/shorter
               call loop%factor(discount, ok)
               if (ok) call find_growing_form(problem, loop, x(:, :, 1), direction)
            end if
            ok = .not. (allocated(direction) .or. has_stalled .or. stop_requested())
            if (.not. ok) return
         end do
         discount = max(discount - step, 0.0_dp)
         step = 2*step
      end do
      x(:, :, 1) = loop%solve(costs_along(problem, k), settled)
      ok = .true.

   contains

      !> If so, X becomes the unit cost to go under that discount.
      logical function is_stable(trial) result(is)
         real(dp), intent(in) :: trial
         real(dp), allocatable :: costs(:, :), y(:, :)
         real(dp) :: share

         call loop%factor(trial, is)
         if (.not. is) return
         costs = costs_along(unit, k)
         ! Each cost is at least I, so a residual below one leaves it definite.
         share = min(0.1_dp/frobenius(costs), merge(1e-6_dp, 1.0_dp, trial > 0))
         y = loop%solve(costs, max(share, stalled))
         is = loop%is_lyapunov_function(y)
         if (is) x(:, :, 1) = y
      end function is_stable
   end subroutine withdraw_discount

   !> Each [I; -K]' W [I; -K].
   function costs_along(problem, k) result(costs)
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(in), contiguous :: k(:, :, :)
      real(dp), allocatable :: costs(:, :), basis(:, :)
      integer :: n, i

      n = problem%n
      allocate (costs(n, n*problem%modes), basis(n + problem%m, n))
      basis(:n, :) = identity(n)
      do i = 1, problem%modes
         basis(n + 1:, :) = -k(:, :, i)
         costs(:, n*(i - 1) + 1:n*i) = congruence("T", basis, problem%w(:, :, i))
      end do
   end function costs_along

   !> Follows dX/dt = residual(X) from the given X, as a game's horizon grows, by implicit steps. A
   !> long step would damp what should grow, and end at another solution. So the steps are as short
   !> as the motion that is left, and as the growth of any mode of the loop.
   subroutine follow_horizon(game, x, steps, ok)
      type(coupled_problem), intent(in), target :: game
      real(dp), intent(inout), contiguous :: x(:, :, :)
      integer, intent(out) :: steps
      logical, intent(out) :: ok
      ! A step lengthens while it changes the residual by less than the first share, and is taken
      ! again if by more than the second.
      real(dp), parameter :: small = 0.15_dp, large = 0.4_dp, near = 1e-9_dp, long = 1e16_dp
      ! A step is far from exact, and so its solve may be.
      real(dp), parameter :: rough = 1e-5_dp
      ! Steps that are cut again and again follow an escape to infinity, or rounding errors.
      integer, parameter :: most_steps = 1000, most_setbacks = 60
      real(dp), allocatable :: residual(:, :, :), next(:, :, :), d(:, :, :)
      type(coupled_loop) :: loop
      type(coupled_gain) :: gain
      real(dp) :: length, change
      integer :: setbacks
      logical :: has_moved

      allocate (residual, next, d, mold=x)
      length = 0.1_dp
      setbacks = 0
      has_moved = .false.
      loop%game => game
      call evaluate_coupled(game, x, plain, loop%gain, residual, ok)
      do steps = 1, merge(most_steps, 0, ok)
         if (all(residual == 0) .or. stop_requested()) return
         call loop%close_with(game, loop%gain%k)
         ! The loop must be stable with half of the step's discount to spare.
         call loop%factor(0.5_dp/length, ok)
         loop%shift = 1/length
         if (ok) d(:, :, 1) = loop%solve(residual(:, :, 1), rough)
         if (ok) call evaluate_coupled(game, x + d, plain, gain, next, ok)
         if (ok) then
            change = norm2(next - residual)/norm2(residual)
            if (length > long .or. (change > small .and. norm2(d) < near*norm2(x))) return
            ok = change < large
         end if
         if (has_moved .and. .not. ok) setbacks = setbacks + 1
         if (setbacks > most_setbacks) return
         has_moved = ok
         if (.not. ok) length = length/2
         if (.not. ok) cycle
         x = x + d
         residual = next
         loop%gain = gain
         if (change < small) length = length*merge(4.0_dp, 1.5_dp, change < small/10)
      end do
      ok = .false.
   end subroutine follow_horizon
end module coupled_starts
