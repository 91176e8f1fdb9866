!> The Riccati differential and difference equations over a finite horizon.
!>
!> With t the time to go, and N = B'XE + S' or B'XA + S', they are
!>
!>   E'(dX/dt)E = A'XE + E'XA + Q - N' R^-1 N,    E'X(t + 1)E = A'XA + Q - N' (R + B'XB)^-1 N.
!>
!> Each row of `flow_plan` is one run over the whole horizon. This file loads the data and judges
!> the runs.
module flow
   use balancing, only: balance_problem
   use definiteness, only: is_semidefinite
   use dense_dp, only: symmetrize
   use equations, only: rounding
   use error_growth, only: no_errors
   use flow_results, only: begin_run, least_norm, of_gain, of_x, results_by_time
   use flow_runs, only: eliminate_e, flow_run, follow_continuous, follow_discrete, follow_plainly
   use horizon_outcomes, only: horizon_outcome
   use kinds, only: dp
   use multifold, only: widened
   use packed_stages, only: given_stages, stages_in
   use plans, only: flow_plan
   use problems, only: riccati_problem, unpack_problem
   use repetitions, only: computation, errors_of, findings, one_digit, repeat_by_plan, repetition
   use requests, only: request
   use rescaling, only: diagonal_scaling, scale_solution
   use stage_lists, only: balance_stages, unpack_stages
   use standard_forms, only: reduce, standard_form
   use steps, only: has_definite_r
   use tuning, only: stepwise_span
   use vocabulary, only: terminal_weight, not_certified, not_positive, refuted, singular_r, success
   implicit none
   private
   public :: solve_invariant, solve_varying

   type, extends(computation) :: flow_computation
      !> The caller's unscaled data, which the recursion in double precision reads in place.
      real(dp), pointer, contiguous :: packed(:) => null()
      type(request) :: options
      type(results_by_time) :: results
      !> Whether the first run is that recursion. It needs an input, no E, and short intervals.
      logical :: suits_plain_steps
      !> Only time-invariant data have these: the scaled problem and terminal weight, and whether
      !> the solution may escape to infinity.
      type(riccati_problem), allocatable :: p
      real(dp), allocatable :: terminal(:, :)
      type(diagonal_scaling) :: scaling
      logical :: may_escape = .false.
      !> The last run on scaled data. It would nearly fill the stack of a small thread.
      type(flow_run), allocatable :: last
   contains
      procedure :: run
   end type flow_computation

   !> Half of the relative errors that the manual promises, for X and for the gain.
   real(dp), parameter :: goal(2) = [5e-13_dp, 5e-11_dp]

contains

   !> X and K' at each of the ascending `times`, for constant data. The terminal weight is packed
   !> after the data.
   subroutine solve_invariant(packed, options, times, answer)
      real(dp), intent(in), contiguous, target :: packed(:)
      real(dp), intent(in), contiguous :: times(:)
      type(request), intent(in) :: options
      type(horizon_outcome), intent(inout) :: answer
      type(flow_computation), target :: work
      type(given_stages) :: given
      type(standard_form) :: form
      logical :: has_no_q

      given = stages_in(packed, options)
      work%terminal = given%terminal(:, :, 1)
      call symmetrize(work%terminal)
      allocate (work%p)
      associate (p => work%p)
         call unpack_problem(packed, options, p)
         ! Without a Q, only the terminal weight tells how large X is.
         has_no_q = p%discrete .and. all(p%q == 0)
         if (has_no_q) p%q = work%terminal
         call balance_problem(p, options%balance, options%embedded, work%scaling)
         if (has_no_q) p%q = 0
         call scale_solution(work%terminal, work%scaling)
         call reduce(p, form, answer%status)
         ! A step needs only R + B'XB to be invertible.
         if (p%discrete .and. answer%status == singular_r) answer%status = success
         if (answer%status /= success) return
         if (.not. p%discrete) work%may_escape = .not. stays_semidefinite(p, form, work%terminal)
         work%suits_plain_steps = p%discrete .and. p%m > 0 .and. .not. allocated(p%e) .and. &
                                  all(times - eoshift(times, -1) <= stepwise_span)
      end associate
      work%results%times = times
      work%results%x => answer%x
      work%results%kt => answer%kt
      call solve(work, packed, options, answer)
      if (answer%status == singular_r) then
         if (is_singular_by_rounding(work)) answer%status = not_certified
      end if
      if (answer%status == success) return
      answer%when = times(min(work%results%stored(of_gain) + 1, size(times)))
   end subroutine solve_invariant

   !> X and K' at every step of a time-varying discrete problem. The final time has no gain.
   subroutine solve_varying(packed, options, answer)
      real(dp), intent(in), contiguous, target :: packed(:)
      type(request), intent(in) :: options
      type(horizon_outcome), intent(inout) :: answer
      type(flow_computation), target :: work
      integer :: k

      work%suits_plain_steps = options%m > 0
      allocate (work%results%times(options%steps + 1))
      do k = 0, options%steps
         work%results%times(k + 1) = k
      end do
      work%results%x => answer%x(:, :, options%steps + 1:1:-1)
      work%results%kt => answer%kt(:, :, options%steps:1:-1)
      call solve(work, packed, options, answer)
      if (answer%status == success) return
      if (answer%status == not_positive .and. .not. work%is_done) answer%status = not_certified
      answer%when = max(0, options%steps - 1 - work%results%stored(of_gain))
   end subroutine solve_varying

   subroutine solve(work, packed, options, answer)
      type(flow_computation), intent(inout), target :: work
      real(dp), intent(in), contiguous, target :: packed(:)
      type(request), intent(in) :: options
      type(horizon_outcome), intent(inout) :: answer

      work%n = 2*options%order
      work%goal = goal
      work%packed => packed
      work%options = options
      work%results%orders = [options%n, options%order]
      call repeat_by_plan(flow_plan, terminal_weight, work)
      answer%status = work%status
      answer%errors = work%errors
      answer%trace = work%attempts%trace()
   end subroutine solve

   subroutine run(work, row, found)
      class(flow_computation), intent(inout), target :: work
      type(repetition), intent(in) :: row
      type(findings), intent(out) :: found
      ! Squaring the map that advances X over an interval loses up to six digits.
      real(dp), parameter :: harmless = 1e-6_dp*goal(of_x)
      type(given_stages) :: given

      given = stages_in(work%packed, work%options)
      if (row%limbs == 1 .and. work%suits_plain_steps) then
         call follow_plainly(given, work%results, found%estimate)
         found%estimate(of_x) = found%estimate(of_x) + rounding
         return
      end if
      ! Q - S R^-1 S' may cancel, so an X below the rounding error of Q counts as zero.
      if (work%options%has_s) then
         work%results%negligible(:, of_x) = max(least_norm, epsilon(goal)*maxval(abs(given%q)))
      end if
      call follow_scaled(work, row%limbs)
      found%status = work%last%status
      found%distance = work%results%distance
      found%least = max(work%last%least, [rounding, 0.0_dp])
      ! The map is accurate only in norm, so more limbs may not have reduced its error.
      if (work%last%map_error > harmless) found%least = max(found%least, found%distance)
      ! If rounding errors have altered A - BK, two runs may agree on a wrong X, so the error counts
      ! as one. Time-varying runs are compared at every step, which would expose that.
      if (allocated(work%p) .and. work%last%errors%have_changed_loop) found%least = 1
      found%is_final = is_failure_proved(work, errors_of(work, row, found))
   end subroutine run

   !> A run on the scaled data, with so many limbs.
   subroutine follow_scaled(work, limbs)
      type(flow_computation), intent(inout), target :: work
      integer, intent(in) :: limbs

      if (allocated(work%last)) deallocate (work%last)
      allocate (work%last)
      call begin_run(work%results)
      associate (now => work%last)
         now%results => work%results
         now%errors = no_errors(work%options%order)
         if (allocated(work%p)) then
            now%scaling = work%scaling
            now%may_escape = work%may_escape
            now%y = widened(work%terminal, limbs)
            call eliminate_e(work%p, now)
            if (now%status /= success) return
         else
            call unpack_stages(work%packed, work%options, now%stages)
            call balance_stages(now%stages, work%options%embedded, now%scaling)
            now%must_be_definite = .true.
            now%y = widened(now%stages%terminal, limbs)
         end if
         if (work%options%discrete) call follow_discrete(now)
         if (.not. work%options%discrete) call follow_continuous(now)
      end associate
   end subroutine follow_scaled

   !> Whether the last run has failed for a cause that no precision would remove. The `errors` are
   !> those of the results before the failure.
   logical function is_failure_proved(work, errors) result(is)
      type(flow_computation), intent(in) :: work
      real(dp), intent(in) :: errors(2)

      select case (work%last%status)
      case (success, singular_r)
         is = .false.
      case (not_positive)
         ! With cheap control, an error in B'XB as large as R shows in K but not in X.
         is = work%last%definiteness == refuted .and. all(errors <= goal)
      case default
         ! A failure is confirmed if it recurs at the same time, after an accurate X.
         is = errors(of_x) <= goal(of_x) .and. work%last%status == work%status .and. &
              all(work%results%stored == work%results%stored_before)
      end select
   end function is_failure_proved

   !> Whether rounding may be what has made R + B'XB singular. With a definite R, the only other
   !> cause is an X that is known to be indefinite.
   logical function is_singular_by_rounding(work) result(is)
      type(flow_computation), intent(in) :: work

      is = has_definite_r(work%last%stages, 1)
      if (is .and. maxval(work%errors) <= one_digit) is = is_semidefinite(work%last%y(:, :, 1))
   end function is_singular_by_rounding

   !> There is no finite escape if X(0), B R^-1 B' + G and Q - S R^-1 S' are all semidefinite.
   logical function stays_semidefinite(p, form, x) result(stays)
      type(riccati_problem), intent(in) :: p
      type(standard_form), intent(in) :: form
      real(dp), intent(in), contiguous :: x(:, :)

      stays = is_semidefinite(form%g)
      ! The inverse of a nearly singular R may have rounded B R^-1 B' to an indefinite matrix.
      if (.not. (stays .or. allocated(p%g))) stays = is_semidefinite(p%r, 0.0_dp)
      if (stays) stays = all([is_semidefinite(form%q), is_semidefinite(x)])
   end function stays_semidefinite
end module flow
