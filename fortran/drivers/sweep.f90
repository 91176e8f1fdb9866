!> The Riccati differential equation with data that vary, from the end of its horizon to the start.
!>
!> Errors are propagated by the closed loop's transition matrix. If they are too large, the next run
!> takes shorter steps or more precision, and the difference of the two estimates its error.
module sweep
   use collocation, only: points
   use definiteness, only: definiteness_of
   use dense_dp, only: all_finite, times
   use equations, only: rounding
   use error_growth, only: add_rounding, carried_errors, no_errors, propagate_errors
   use gain_errors, only: gain_goal
   use horizon_outcomes, only: horizon_outcome
   use kinds, only: dp
   use multifold, only: widened
   use patterns, only: pattern
   use repetitions, only: computation, errors_of, findings, one_digit, repeat_by_plan, repetition
   use requests, only: request
   use rescaling, only: rescale, rescaled
   use sweep_steps, only: accept_step, as_given, begin_piece, begin_sweep, find_step, &
                          gain_sensitivities, norms_of, norms_of_pair, of_x, stepper
   use transitions, only: begin_transition, extend_transition, transition
   use varying_equations, only: balance_equation, find_slope, instant, instant_at, &
                                is_time_invariant, perturb_data, terms_of_r, varying_equation
   use vocabulary, only: finite_escape, terminal_weight, no_convergence, not_positive, overflow, &
                         proved, singular_r, success
   implicit none
   private
   public :: follow_sweep

   !> Errors common to two runs cancel in their difference. So each row has other step sizes than
   !> the last, and perturbs the last bits of the time-varying data.
   type(repetition), parameter :: sweep_plan(*) = [ &
      repetition(limbs=1, step_tolerance=0.02_dp), &
      repetition(limbs=1, step_tolerance=4e-3_dp, perturbs_data=.true., only_below=one_digit), &
      repetition(limbs=2, step_tolerance=8e-4_dp, perturbs_data=.true.), &
      repetition(limbs=2, step_tolerance=2e-4_dp, perturbs_data=.true.), &
      repetition(limbs=3, step_tolerance=3e-5_dp, perturbs_data=.true.)]

   type, extends(computation) :: sweep_problem
      type(varying_equation), pointer :: eq => null()
      type(request) :: options
      type(horizon_outcome), pointer :: answer => null()
      !> The ends of the pieces, from the final time to the initial one.
      real(dp), allocatable :: knots(:)
      logical :: wants_transitions
      !> The time to go that the last run reached, and the last row that covered the horizon.
      real(dp) :: reached = 0
      type(repetition), allocatable :: complete_row
      real(dp) :: complete_errors(2)
   contains
      procedure :: run
   end type sweep_problem

   !> One run, as far as it has come.
   type :: integration
      type(stepper) :: s
      type(transition) :: loop
      !> The data at the last knot, and K' where the next step starts.
      type(instant) :: knot
      real(dp), allocatable :: kt(:, :)
      !> The errors of X so far, from truncation and from rounding.
      real(dp), allocatable :: truncation(:, :)
      type(carried_errors) :: rounded
      !> The norm below which X is only the rounding error of Q - S R^-1 S'.
      real(dp) :: negligible(as_given) = 0
   end type integration

contains

   !> X and K' at the `knots`, which are the ends of the pieces, in forward time. The steps are the
   !> same whether or not the optional results are asked for. The equation is overwritten.
   subroutine follow_sweep(eq, options, knots, answer)
      type(varying_equation), intent(inout), target :: eq
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: knots(:)
      type(horizon_outcome), intent(inout), target :: answer
      type(sweep_problem), target :: work
      type(findings) :: found
      logical :: plant_varies

      call balance_equation(eq)
      work%knots = knots(size(knots):1:-1)
      if (.not. options%is_game) call check_r(eq, work%knots, answer)
      if (answer%status /= success) return
      work%eq => eq
      work%options = options
      work%answer => answer
      work%n = 2*size(eq%q, 1)
      work%goal = [options%tol/2, max(options%tol/2, gain_goal)]
      work%wants_transitions = associated(answer%transition) .and. .not. options%omits_transitions
      ! A plant that varies is rounded to doubles in every step, and a third limb cannot mend that.
      plant_varies = max(size(eq%a, 4), size(eq%b, 4)) > 1
      call repeat_by_plan(pack(sweep_plan, sweep_plan%limbs <= 2 .or. .not. plant_varies), &
                          terminal_weight, work)
      answer%status = work%status
      if (work%status == finite_escape .and. .not. work%is_done) answer%status = no_convergence
      if (work%status == no_convergence .and. allocated(work%complete_row)) then
         ! The stricter run has overwritten the results of one that got through.
         call integrate(work, work%complete_row, found)
         answer%status = found%status
         work%errors = work%complete_errors
      end if
      answer%when = work%knots(1) - work%reached
      answer%errors = work%errors + [rounding, 0.0_dp]
      answer%trace = work%attempts%trace()
      if (answer%status /= success) answer%steps = 0
   end subroutine follow_sweep

   !> Fails at the latest sample time at which R is not positive definite.
   subroutine check_r(eq, knots, answer)
      type(varying_equation), intent(in) :: eq
      real(dp), intent(in) :: knots(:)
      type(horizon_outcome), intent(inout) :: answer
      integer :: k, piece, degree

      degree = size(eq%places) - 1
      do k = 0, size(eq%r, 3) - 1
         if (definiteness_of(widened(eq%r(:, :, k + 1), 1)) == proved) cycle
         piece = k/degree + 1
         answer%when = knots(piece) + eq%places(1 + mod(k, degree)) &
                       *(knots(min(piece + 1, size(knots))) - knots(piece))
         answer%status = not_positive
         return
      end do
   end subroutine check_r

   subroutine run(work, row, found)
      class(sweep_problem), intent(inout), target :: work
      type(repetition), intent(in) :: row
      type(findings), intent(out) :: found
      real(dp), parameter :: same_time = 1e-6_dp
      real(dp) :: reached_before
      logical :: fails_as_before, is_shooting

      ! Piecewise linear data from the caller's samples are exact, and are not perturbed.
      if (row%perturbs_data .and. (size(work%eq%places) > 2 .or. work%options%fit_error > 0)) then
         call perturb_data(work%eq, 2*epsilon(1.0_dp) + work%options%fit_error, work%attempts%count)
      end if
      reached_before = work%reached
      call integrate(work, row, found)
      if (found%status == success) then
         ! Time-varying data are doubles in any precision. The estimate of a multifold run omits
         ! their rounding, so the difference of two runs must show it.
         if (row%limbs > 1 .and. .not. is_time_invariant(work%eq)) found%estimate = huge(1.0_dp)
         work%complete_row = row
         work%complete_errors = errors_of(work, row, found)
      else
         fails_as_before = found%status == work%status .and. &
                           abs(work%reached - reached_before) <= same_time*work%reached
         found = findings(found%status, iterations=found%iterations)
         found%is_final = row%limbs > 1 .and. (fails_as_before .or. found%status == no_convergence)
         ! In multiple shooting, a finite escape only means that the interval must be split.
         is_shooting = work%options%is_game .and. work%wants_transitions
         if (found%status == finite_escape .and. is_shooting) found%is_final = .true.
      end if
   end subroutine run

   !> Follows the whole horizon, and overwrites the results.
   subroutine integrate(work, row, found)
      type(sweep_problem), intent(inout) :: work
      type(repetition), intent(in) :: row
      type(findings), intent(out) :: found
      real(dp), parameter :: finest = 10*epsilon(1.0_dp), loosest = 1e-4_dp
      type(integration) :: it
      integer :: n, piece

      n = size(work%eq%q, 1)
      it%s = begin_sweep(work%eq, row%limbs, &
                         max(min(work%options%tol, loosest)*row%step_tolerance, finest))
      ! Two runs in one limb must not share the rounding errors of the collocation rule.
      if (row%perturbs_data .and. row%limbs == 1) then
         associate (m => it%s%rule%integration(:, :, 1))
            m = m*(1 + 2*epsilon(m)*pattern(points, points, 1))
         end associate
      end if
      allocate (it%truncation(n, n), source=0.0_dp)
      it%rounded = no_errors(n)
      found%estimate = 0
      if (work%status == success) found%distance = 0
      work%reached = 0
      work%answer%steps = 0
      call store_knot(work, it, 1, 0.0_dp, found)
      do piece = 1, size(work%knots) - 1
         if (found%status == success) call cross_piece(work, it, piece, found%status)
         if (found%status == success) call store_knot(work, it, piece, 1.0_dp, found)
      end do
      found%iterations = work%answer%steps
      if (it%rounded%have_changed_loop) found%least = 1
      if (.not. associated(work%answer%history)) return
      ! A run whose estimate is too large is accepted only if its difference from the last meets the
      ! goal. The estimates of its steps are then scaled down to the goal too.
      associate (errors => work%answer%history(4:5, :min(size(work%answer%history, 2), &
                                                          work%answer%steps)))
         errors = errors*spread(work%goal/max(found%estimate, work%goal), 2, size(errors, 2))
      end associate
   end subroutine integrate

   !> Steps from one knot to the next.
   subroutine cross_piece(work, it, piece, status)
      type(sweep_problem), intent(inout) :: work
      type(integration), intent(inout) :: it
      integer, intent(in) :: piece
      integer, intent(out) :: status

      call begin_piece(it%s, work%eq, piece, work%knots(piece) - work%knots(piece + 1))
      ! Every other run halves its first step, so that no two in a row share their steps.
      if (mod(work%attempts%count, 2) == 1) it%s%next_h = it%s%next_h/2
      if (allocated(work%eq%s)) then
         it%negligible = it%negligible + it%s%length*it%s%q_rounding(:as_given)
      end if
      if (work%wants_transitions) call begin_transition(it%loop, size(it%s%x, 1))
      do while (it%s%done < it%s%length)
         call find_step(it%s, work%eq, status)
         if (status == success) then
            if (is_noise_limited(work, it)) status = no_convergence
         end if
         if (status == success .and. work%wants_transitions) then
            call extend_transition(it%loop, it%s, work%eq, status)
         end if
         if (status /= success) return
         call carry_errors(it, work%options%fit_error)
         work%answer%steps = work%answer%steps + 1
         if (associated(work%answer%history)) call store_step(work, it)
         call accept_step(it%s)
         work%reached = (work%knots(1) - work%knots(piece)) + it%s%done
      end do
   end subroutine cross_piece

   !> Whether rounding noise limits the step size of a run in double precision, which is already far
   !> from its goal. Two limbs then need far fewer steps.
   logical function is_noise_limited(work, it)
      type(sweep_problem), intent(in) :: work
      type(integration), intent(in) :: it
      integer, parameter :: patience = 200
      real(dp), parameter :: far = 1e3_dp
      real(dp) :: errors(2)

      is_noise_limited = size(it%s%x, 3) == 1 .and. it%s%so_far%tries > patience
      if (.not. is_noise_limited .or. it%rounded%have_changed_loop) return
      errors = estimated_errors(it, it%s%x(:, :, 1), it%s%at(points)%kt(:, :, 1))
      is_noise_limited = errors(of_x) > far*work%goal(of_x)
   end function is_noise_limited

   !> Propagates the errors over the step, as Phi' E Phi, and adds the local errors.
   subroutine carry_errors(it, fit_error)
      type(integration), intent(inout) :: it
      real(dp), intent(in) :: fit_error
      ! The local error is about this fraction of the polynomial's highest coefficient.
      real(dp), parameter :: at_the_end = 0.125_dp
      real(dp), allocatable :: moved(:, :)
      integer :: i

      associate (s => it%s, last => it%s%at(points), is_plain => size(it%s%x, 3) == 1)
         it%truncation = times("TN", s%phi, times("NN", it%truncation, s%phi)) &
                         + at_the_end*s%truncation
         moved = times("NN", s%phi, last%b(:, :, 1))
         call propagate_errors(it%rounded, widened(s%phi, 1), &
                          s%h*times("NT", moved, times("NN", moved, last%r_inverse(:, :, 1))))
         ! The error of a fit counts as rounding in one limb, and as truncation in more. There the
         ! difference of runs judges it, and this only locates it between the knots.
         call add_rounding(it%rounded, s%rounding + merge(fit_error, 0.0_dp, is_plain)*s%terms)
         if (size(last%r) > 1) then
            call add_rounding(it%rounded, epsilon(s%h)**size(s%x, 3)*s%h*terms_of_r(last))
         end if
         do i = 1, merge(0, size(s%terms), is_plain)
            it%truncation(i, i) = it%truncation(i, i) + fit_error*s%terms(i)
         end do
      end associate
   end subroutine carry_errors

   !> The larger of the relative errors in the balanced units and in the caller's, for X and for K.
   function relative(it, errors, x, kt) result(largest)
      type(integration), intent(in) :: it
      real(dp), intent(in) :: errors(:, :)
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      real(dp) :: largest(2), sizes(2, size(errors, 2)), sensitivity(size(errors, 2))
      integer :: k

      sizes = norms_of_pair(it%s, x, kt)
      sensitivity = gain_sensitivities(it%s)
      do k = 1, as_given
         sizes(:, k) = errors(:, k)/max(sizes(:, k), it%negligible(k)*[1.0_dp, sensitivity(k)], &
                                        tiny(x)/epsilon(x)**2)
      end do
      where (.not. sizes <= huge(x)) sizes = huge(x)
      largest = maxval(sizes(:, :as_given), 2)
   end function relative

   !> The estimated relative errors of this X and K', which are those at the end of the last step.
   function estimated_errors(it, x, kt) result(errors)
      type(integration), intent(in) :: it
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      real(dp) :: errors(2), last_bits(2, size(it%s%units))

      last_bits = epsilon(x)**size(it%s%x, 3) &
                  *norms_of_pair(it%s, x, times("NN", abs(x), abs(it%s%b_r_inverse)))
      errors = relative(it, norms_of(it%s, it%truncation) &
                        + norms_of(it%s, it%rounded%bound(:, :, 1)) + last_bits, x, kt)
   end function estimated_errors

   !> Writes the step that was found into the history, in the caller's units.
   subroutine store_step(work, it)
      type(sweep_problem), intent(inout) :: work
      type(integration), intent(inout) :: it
      real(dp), allocatable :: x(:, :), values(:)
      integer :: i

      if (work%answer%steps > size(work%answer%history, 2)) return
      associate (s => it%s, d => work%eq%state_shifts, u => work%eq%input_shifts)
         values = [rescaled(s%x(:, :, 1), -d, -d), rescaled(it%kt, -d, u)]
         do i = 1, points
            x = s%x(:, :, 1) + reshape(s%z(:, i, 1), shape(s%phi))
            values = [values, rescaled(x, -d, -d), rescaled(s%at(i)%kt(:, :, 1), -d, u)]
         end do
         it%kt = s%at(points)%kt(:, :, 1)
         work%answer%history(:, work%answer%steps) = &
            [real(size(work%knots) - s%piece - 1, dp), s%done, s%h, &
             estimated_errors(it, x, it%kt), values]
      end associate
   end subroutine store_step

   !> Updates the errors, and stores X and K', at the start or the end of a piece: `share` 0 or 1.
   subroutine store_knot(work, it, piece, share, found)
      type(sweep_problem), intent(inout) :: work
      type(integration), intent(inout) :: it
      integer, intent(in) :: piece
      real(dp), intent(in) :: share
      type(findings), intent(inout) :: found
      real(dp), allocatable :: slope(:, :, :)
      real(dp), pointer, contiguous :: x(:, :), kt(:, :)
      integer :: k
      logical :: ok

      call instant_at(work%eq, piece, share, size(it%s%x, 3), it%knot, ok)
      if (.not. ok) found%status = singular_r
      if (.not. ok) return
      allocate (slope, mold=it%s%x)
      call find_slope(it%knot, it%s%x, slope)
      it%kt = it%knot%kt(:, :, 1)
      it%s%b_r_inverse = times("NN", it%knot%b(:, :, 1), it%knot%r_inverse(:, :, 1))
      found%estimate = max(found%estimate, estimated_errors(it, it%s%x(:, :, 1), it%kt))
      k = size(work%knots) + 1 - piece - nint(share)
      x => work%answer%x(:, :, k)
      kt => work%answer%kt(:, :, k)
      associate (d => work%eq%state_shifts, u => work%eq%input_shifts, new => it%s%x(:, :, 1))
         if (work%status == success) then
            found%distance = max(found%distance, relative(it, norms_of_pair(it%s, &
                                 rescaled(x, d, d) - new, rescaled(kt, d, -u) - it%kt), new, it%kt))
         end if
         x = new
         kt = it%kt
         call rescale(x, -d, -d)
         call rescale(kt, -d, u)
         if (.not. (all_finite(x) .and. all_finite(kt))) found%status = overflow
         if (share == 0 .or. .not. work%wants_transitions) return
         work%answer%transition(:, :, k) = rescaled(it%loop%phi_t, -d, d)
         work%answer%gramian(:, :, k) = rescaled(it%loop%gramian, d, d)
      end associate
   end subroutine store_knot
end module sweep
