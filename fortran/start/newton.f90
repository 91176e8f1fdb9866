!> Newton's method in working precision: Kleinman's for care, Hewer's for dare, and Benner's
!> with an exact line search.
module newton
   use condition, only: condition_number
   use dense_dp, only: all_finite, frobenius
   use kinds, only: dp
   use monitors, only: monitor
   use multifold, only: set_multifold
   use products, only: plain
   use rescaling, only: rescaled, unscaled_residual_norm
   use riccati_equations, only: riccati_equation
   use stability, only: stability_of
   use vocabulary, only: bad_guess, breakdown, proved, success
   implicit none
   private
   public :: run_newton

   !> Relative steps below which the iteration is near its end, and below which it converges fast.
   real(dp), parameter :: near = 1e-2_dp, converging = 1e-6_dp
   !> A step this long lands next to the boundary, and rounding may put it across. Then this share
   !> of its excess over a full step is kept.
   real(dp), parameter :: risky_step = 1.5_dp, kept_share = 0.7_dp

contains

   !> Iterates from X, which has to stabilize.
   !>
   !> Plain Newton stops by the rule of the lecture notes, when the relative step is within the
   !> tolerance or eps times the condition number. The line search stops by Benner's, when the
   !> residual is within the tolerance times |Q|, or else when only rounding errors are left.
   subroutine run_newton(eq, line_search, iteration, x, status)
      type(riccati_equation), intent(inout) :: eq
      logical, intent(in) :: line_search
      type(monitor), intent(inout) :: iteration
      real(dp), intent(inout), contiguous :: x(:, :)
      integer, intent(out) :: status
      real(dp), allocatable :: pair(:, :, :), residual(:, :, :), step(:, :, :), d(:, :)
      real(dp) :: t, norm, previous, change, attainable, longest
      integer :: stagnations
      logical :: ok, restart, stuck

      allocate (pair(eq%p%n, eq%p%n, 2), residual(eq%p%n, eq%p%n, 2))
      status = bad_guess
      call move_to(x)
      if (.not. ok) return
      if (.not. stabilizes()) return
      attainable = 0
      longest = 2
      stagnations = 0
      do while (iteration%proceed(status))
         step = residual
         call eq%derivative%solve(eq%p, step)
         d = step(:, :, 1)
         change = frobenius(d)/max(frobenius(x), frobenius(d), tiny(x))
         previous = norm
         t = 1
         restart = .false.
         if (line_search) call choose_step(eq%quadratic_term(d))
         call move_to(x + t*d)
         if (ok .and. t > risky_step) then
            if (.not. stabilizes()) then
               longest = 1 + kept_share*(t - 1)
               t = longest
               call move_to(x + t*d)
            end if
         end if
         if (line_search .and. .not. restart) call back_off()
         if (.not. ok) exit
         stuck = change < near .and. norm >= previous .and. iteration%count > 1 .and. .not. restart
         if (line_search .and. stuck) then
            iteration%count = iteration%count - 1
            return
         end if
         x = pair(:, :, 1)
         call iteration%record(x, t, norm)

         if (line_search) then
            if (norm <= iteration%tol*unscaled_residual_norm(eq%p%q, eq%scaling)) return
            if (change <= epsilon(x)) return
         else
            if (iteration%settled(change, 2)) return
            ! The condition number is often far too large, so it counts only near the end.
            if (stuck .or. change < converging) then
               if (attainable == 0) then
                  attainable = epsilon(x)*condition_number(eq%p, eq%scaling, x, eq%f, .false.)
               end if
               if (change <= attainable) return
            end if
         end if
         ! With an indefinite quadratic term, an iterate may fail to stabilize and yet lead on.
         call eq%derivative%factor(eq%p, eq%f%loop, eq%options%embedded, ok)
         if (ok) ok = all_finite(eq%f%loop(:, :, 1))
         if (.not. ok) exit
      end do
      if (status == success) status = breakdown

   contains

      subroutine move_to(point)
         real(dp), intent(in), contiguous :: point(:, :)

         call set_multifold(pair, point)
         call eq%residual(pair, plain, residual, ok)
         if (ok) ok = all_finite(residual(:, :, 1))
         if (ok) norm = unscaled_residual_norm(residual(:, :, 1), eq%scaling)
      end subroutine move_to

      logical function stabilizes() result(stable)
         call eq%derivative%factor(eq%p, eq%f%loop, eq%options%embedded, stable)
         if (.not. stable) return
         stable = stability_of(eq%derivative%poles, eq%options%discrete, eq%options%anti, &
                               eq%derivative%poles%noise) == proved
      end function stabilizes

      !> A step that is tiny and gains nothing, or a run of steps that gain next to nothing, is
      !> replaced by a full one: Benner's restart. A long step would lead back to where it stalled.
      subroutine choose_step(v)
         real(dp), intent(in) :: v(:, :)
         real(dp), parameter :: tiny_step = 1e-4_dp, stagnation = 0.95_dp
         integer, parameter :: max_stagnations = 10
         real(dp) :: left

         associate (weights => minval(eq%scaling%column) - eq%scaling%column)
            call exact_step(rescaled(residual(:, :, 1), weights, weights), &
                            rescaled(v, weights, weights), t, left)
         end associate
         stagnations = merge(stagnations + 1, 0, left > stagnation)
         restart = left > stagnation .and. (t < tiny_step .or. stagnations >= max_stagnations)
         t = min(t, longest)
         if (restart) then
            t = 1
            longest = 1 + kept_share*(longest - 1)
            stagnations = 0
         end if
      end subroutine choose_step

      !> In discrete time the quartic is only a model, so a step that it misjudged is shortened.
      subroutine back_off()
         integer, parameter :: most_halvings = 30
         integer :: halving

         if (.not. eq%p%discrete .or. change < converging) return
         do halving = 1, most_halvings
            if (ok .and. norm < previous) return
            t = t/2
            call move_to(x + t*d)
         end do
      end subroutine back_off
   end subroutine run_newton

   !> The t in [0, 2] that minimizes |(1 - t) R + t^2 V|, and the fraction of |R| that is `left`.
   subroutine exact_step(r, v, t, left)
      real(dp), intent(in), contiguous :: r(:, :), v(:, :)
      real(dp), intent(out) :: t, left
      real(dp) :: beta, gamma, knots(4), discriminant, root
      integer :: k

      t = 1
      left = 0
      associate (divisor => frobenius(r))
         if (divisor == 0) return
         beta = sum((r/divisor)*(v/divisor))
         gamma = sum((v/divisor)**2)
      end associate
      if (.not. (gamma > 0 .and. gamma <= sqrt(huge(t)))) return
      ! The slope is monotone between the zeros of its own derivative.
      knots = [0, 0, 2, 2]
      discriminant = beta**2 - 2*gamma*(1 + 2*beta)/3
      if (discriminant > 0) then
         knots(2:3) = min(2.0_dp, max(0.0_dp, (beta + [-1, 1]*sqrt(discriminant))/(2*gamma)))
      end if
      t = 2
      do k = 1, 3
         if (.not. (slope(knots(k)) < 0 .and. slope(knots(k + 1)) >= 0)) cycle
         root = bisect(knots(k), knots(k + 1))
         if (squared(root) < squared(t)) t = root
      end do
      left = sqrt(max(0.0_dp, squared(t)))

   contains

      pure real(dp) function squared(s)
         real(dp), intent(in) :: s

         squared = (1 - s)**2 + 2*beta*(1 - s)*s**2 + gamma*s**4
      end function squared

      pure real(dp) function slope(s)
         real(dp), intent(in) :: s

         slope = (s - 1) + beta*s*(2 - 3*s) + 2*gamma*s**3
      end function slope

      pure real(dp) function bisect(falling, rising) result(middle)
         real(dp), intent(in) :: falling, rising
         real(dp) :: ends(2)
         ! Enough to get down to the last bit of a step as short as 1e-100.
         integer, parameter :: most_halvings = 400
         integer :: halving

         ends = [falling, rising]
         do halving = 1, most_halvings
            middle = sum(ends)/2
            if (any(middle == ends)) exit
            ends(merge(1, 2, slope(middle) < 0)) = middle
         end do
      end function bisect
   end subroutine exact_step
end module newton
