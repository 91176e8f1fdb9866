!> The driver for periodic Riccati and Lyapunov equations. The period is collapsed into one
!> map, whose squares give the first X (Hench and Laub 1994), and Newton's method refines all of
!> them.
module periodic
   use certificate, only: certify
   use cycles, only: scale_cycle
   use dense_dp, only: all_finite, identity
   use equations, only: candidate
   use horizon_outcomes, only: horizon_outcome
   use interrupts, only: stop_requested
   use kinds, only: dp
   use long_spans, only: advance, flow_equation
   use multifold, only: widened
   use obstacles, only: is_obstructed
   use periodic_equations, only: periodic_equation
   use plans, only: periodic_lyapunov_plan, periodic_plan
   use problems, only: riccati_problem
   use products, only: multifold_product
   use rebasing, only: decompose_rebased
   use requests, only: request
   use rescaling, only: diagonal_scaling, unscale_gain, unscale_solution
   use residuals, only: feedback, multifold_loop
   use schur_forms, only: schur_form
   use solving, only: solution, solve_by_plan
   use stage_lists, only: stage_data, unpack_stages
   use steps, only: riccati_step, take_step
   use vocabulary, only: best_so_far, breakdown, cyclic_equation, final_verdict_decision, fragile, &
                         interrupted, marginal, method_auto, method_doubling, not_certified, &
                         off_centre_doubling, on_boundary, overflow, rejected, success, zero
   implicit none
   private
   public :: solve_periodic, solve_cycle

   type, extends(periodic_equation) :: planned_period
      type(request) :: asked
      type(riccati_problem), allocatable :: problems(:)
      type(stage_data), pointer :: data => null()
      type(diagonal_scaling) :: units
      !> Those of the best X.
      type(feedback), allocatable :: kept(:)
      complex(dp), allocatable :: factored_multipliers(:)
   contains
      procedure :: has_obstacle, start, certify => judge, keep
   end type planned_period

contains

   !> Each X and K' in forward time, and the multipliers of the closed loop, the slowest first.
   subroutine solve_periodic(packed, options, answer)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      type(horizon_outcome), intent(inout) :: answer
      type(stage_data) :: stages

      call unpack_stages(packed, options, stages)
      call solve_cycle(stages, options, huge(1), answer)
      if (options%equation /= cyclic_equation .or. answer%status /= success) return
      answer%x(:, :, 2:) = answer%x(:, :, options%steps:2:-1)
      answer%kt = answer%kt(:, :, options%steps:1:-1)
   end subroutine solve_periodic

   !> The same in the order of the stages, which are overwritten: the X from which each starts, and
   !> the gain that it finds.
   subroutine solve_cycle(stages, options, most_limbs, answer)
      type(stage_data), intent(inout), target :: stages
      type(request), intent(in) :: options
      integer, intent(in) :: most_limbs
      type(horizon_outcome), intent(inout) :: answer
      type(planned_period), target :: eq
      type(solution) :: found
      integer :: k

      eq%asked = options
      eq%data => stages
      call scale_cycle(stages, options%embedded, eq%problems, eq%units)
      associate (n => nint(options%n*sqrt(real(options%steps, dp)/4)))
         if (options%equation == cyclic_equation) then
            call solve_by_plan(pack(periodic_plan, periodic_plan%limbs <= most_limbs), eq, n, found)
         else
            call solve_by_plan(periodic_lyapunov_plan, eq, n, found)
         end if
      end associate
      answer%verdict = found%verdict
      answer%errors = [found%error, found%gain_error]
      if (found%verdict < fragile) then
         answer%status = merge(on_boundary, not_certified, found%verdict == marginal)
      end if
      do k = 1, merge(options%steps, 0, answer%status == success)
         associate (x => answer%x(:, :, k), kt => answer%kt(:, :, k))
            x = found%x(:, options%n*(k - 1) + 1:options%n*k, 1)
            kt = eq%kept(k)%kt(:, :, 1)
            call unscale_solution(x, eq%units)
            call unscale_gain(kt, eq%units)
            if (.not. (all_finite(x) .and. all_finite(kt))) answer%status = overflow
         end associate
      end do
      if (answer%status == overflow) call found%note(final_verdict_decision, rejected)
      if (answer%status == success) answer%poles = multipliers_of(eq, found%x)
      if (stop_requested()) answer%status = interrupted
      answer%trace = found%trace()
   end subroutine solve_cycle

   !> The eigenvalues of the closed loop over a period, which is formed with all the limbs of K.
   function multipliers_of(eq, x) result(values)
      type(planned_period), intent(in) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      complex(dp), allocatable :: values(:)
      integer, parameter :: most_rounds = 12
      real(dp), allocatable :: whole(:, :, :)
      type(schur_form) :: form
      integer :: k
      logical :: ok

      values = eq%factored_multipliers
      if (eq%asked%equation /= cyclic_equation) return
      whole = widened(identity(eq%asked%n), 1)
      do k = 1, size(eq%problems)
         whole = multifold_product("NN", whole, multifold_loop(eq%problems(k), x, eq%kept(k)%kt))
      end do
      call decompose_rebased(whole, embedded=eq%asked%embedded, form=form, ok=ok, &
                             most_rounds=most_rounds)
      if (ok) values = form%values
   end function multipliers_of

   logical function has_obstacle(eq) result(has)
      class(planned_period), intent(inout) :: eq

      has = is_obstructed(eq%problems, eq%asked)
   end function has_obstacle

   subroutine start(eq, now)
      class(planned_period), intent(inout), target :: eq
      type(candidate), intent(inout) :: now

      now%method = merge(method_auto, method_doubling, now%start == zero)
      if (now%start /= best_so_far) then
         if (allocated(now%x)) deallocate (now%x)
         allocate (now%x(eq%asked%n, eq%asked%n*size(eq%problems), now%limbs), source=0.0_dp)
         if (now%start /= zero) then
            call make_start(eq%data, now%start == off_centre_doubling, now%x, now%status)
         end if
      end if
      call eq%periodic_equation%set_up(eq%problems, eq%units, eq%asked)
      call eq%periodic_equation%start(now)
   end subroutine start

   subroutine judge(eq, now)
      class(planned_period), intent(inout), target :: eq
      type(candidate), intent(inout) :: now

      call certify(eq, now%x, .true., now%error, now%gain_error, now%outcome)
   end subroutine judge

   subroutine keep(eq, now, is_kept)
      class(planned_period), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      logical, intent(out) :: is_kept

      is_kept = now%outcome > rejected
      call move_alloc(eq%f, eq%kept)
      call move_alloc(eq%derivative%poles%values, eq%factored_multipliers)
   end subroutine keep

   !> The limit of the recursion, with half the limbs of X. It begins at zero, or `off_centre` at a
   !> positive definite X, which also sees a mode that is unobservable in the cost.
   subroutine make_start(stages, off_centre, x, status)
      type(stage_data), intent(in) :: stages
      logical, intent(in) :: off_centre
      real(dp), intent(inout), contiguous :: x(:, :, :)
      integer, intent(out) :: status
      ! After so many periods, a multiplier that is eps inside the unit circle has died out.
      real(dp), parameter :: periods = 2.0_dp**62
      ! No round number, lest it coincide with a solution or make R + B'XB singular.
      real(dp), parameter :: odd_factor = 0.6180339887_dp
      real(dp), allocatable :: y(:, :, :), next(:, :, :)
      type(flow_equation) :: recursion
      type(riccati_step) :: step
      real(dp) :: level
      integer :: n, k
      logical :: ok

      n = size(x, 1)
      level = maxval(abs(stages%q))
      if (any(stages%b /= 0)) level = level + maxval(abs(stages%r))/maxval(abs(stages%b))**2
      y = widened(merge(odd_factor*level, 0.0_dp, off_centre)*identity(n), size(x, 3)/2)
      next = y
      recursion%stages = stages
      call advance(recursion, periods, y, status)
      do k = 1, merge(stages%period, 0, status == success)
         x(:, n*(k - 1) + 1:n*k, :size(y, 3)) = y
         call take_step(stages, k, y, next, step, ok)
         if (.not. ok) status = breakdown
         if (.not. ok) return
         y = next
      end do
   end subroutine make_start
end module periodic
