!> The driver of the symmetric Riccati, linear, coupled and discrete periodic equations. For each
!> row of a plan: start, refine, certify, record.
module solving
   use attempts, only: attempt, attempt_log, attempt_record, fits_in_memory, most_attempts
   use equations, only: candidate, equation, rounding
   use gain_errors, only: gain_goal
   use interrupts, only: stop_requested
   use kinds, only: dp
   use refinement, only: refine
   use vocabulary, only: always, best_so_far, certified, exact, fragile, if_marginal_may_exist, &
                         if_may_exist, marginal, obstacle_decision, rejected, success, taken
   implicit none
   private
   public :: solve_by_plan

   !> The attempts so far, and the best of them.
   type, public, extends(attempt_log) :: solution
      real(dp), allocatable :: x(:, :, :)
      integer :: verdict = rejected
      !> The relative errors of the rounded X and of the gain.
      real(dp) :: error = huge(1.0_dp), gain_error = 0
      !> Set when no further attempt could help.
      logical :: is_done = .false.
      !> Whether the data were searched for a reason why no solution exists, and one was found.
      logical :: was_searched = .false., is_obstructed = .false.
   end type solution

contains

   !> Makes each attempt whose condition holds, until one is exact or final, or the caller
   !> interrupts. X has about n^2 entries, by which the need for memory is judged.
   subroutine solve_by_plan(plan, eq, n, found)
      type(attempt), intent(in) :: plan(:)
      class(equation), intent(inout), target :: eq
      integer, intent(in) :: n
      type(solution), intent(inout) :: found
      type(candidate) :: now
      integer :: k

      do k = 1, size(plan)
         if (.not. should_try(plan(k), eq, found)) cycle
         if (.not. fits_in_memory(plan(k)%limbs, n)) cycle
         now%attempt_record = attempt_record(plan(k)%start, plan(k)%solver, plan(k)%limbs, &
                                             plan(k)%max_steps)
         now%is_final = .false.
         if (now%start == best_so_far) now%x = found%x
         call eq%start(now)
         found%is_done = now%is_final
         if (now%status == success) then
            eq%max_steps = now%max_steps
            if (eq%max_steps > 0) call refine(eq, now%x, now%level, now%error)
            now%steps = min(eq%steps, eq%max_steps)
            call eq%certify(now)
            call keep_if_best(eq, now, found)
         end if
         call found%append(now%attempt_record)
         found%latest = found%count
         if (found%is_done) return
         if (stop_requested()) return
      end do
   end subroutine solve_by_plan

   !> Whether to try this row. Before the costly ones, the data are searched once for an obstacle.
   logical function should_try(row, eq, found)
      type(attempt), intent(in) :: row
      class(equation), intent(inout) :: eq
      type(solution), intent(inout) :: found
      logical :: is_costly

      should_try = row%taken_if == always
      if (should_try) return
      should_try = eq%suits(row, found)
      is_costly = row%limbs > 2 .or. any(row%taken_if == [if_may_exist, if_marginal_may_exist])
      if (.not. (should_try .and. is_costly .and. found%verdict < fragile)) return
      if (.not. found%was_searched) then
         found%is_obstructed = eq%has_obstacle()
         if (found%is_obstructed) call found%note(obstacle_decision, taken)
      end if
      found%was_searched = .true.
      should_try = .not. found%is_obstructed
   end function should_try

   !> Keeps the attempt if it is the best so far, and ends the solve if it is also final.
   subroutine keep_if_best(eq, now, found)
      class(equation), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      type(solution), intent(inout) :: found
      logical :: is_best, is_exact

      is_exact = now%outcome >= fragile .and. now%error <= eq%enough .and. &
                 now%gain_error <= gain_goal
      now%is_final = now%is_final .or. is_exact
      is_best = is_better(now, found)
      if (is_best) call eq%keep(now, is_best)
      if (now%error < huge(now%error)) now%error = now%error + rounding
      if (.not. is_best) return
      found%best = min(found%count + 1, most_attempts)
      found%verdict = now%outcome
      found%error = now%error
      found%gain_error = now%gain_error
      found%is_done = now%is_final
      if (found%is_done) call move_alloc(now%x, found%x)
      if (.not. found%is_done) found%x = now%x
      if (is_exact .and. now%outcome == certified) now%outcome = exact
   end subroutine keep_if_best

   !> The higher verdict wins, and else the result that misses its goals by less.
   pure logical function is_better(now, best) result(is)
      type(candidate), intent(in) :: now
      type(solution), intent(in) :: best

      is = now%outcome > best%verdict
      if (now%outcome == best%verdict .and. now%outcome /= rejected) then
         is = shortfall(now%error + rounding, now%gain_error) &
              < shortfall(best%error, best%gain_error)
      end if
      ! A marginal verdict in more precision wins: rounding had moved a pole off the boundary.
      if (now%start == best_so_far .and. now%outcome == marginal) then
         is = is .or. now%error + rounding <= max(best%error, 2*rounding)
      end if
   end function is_better

   !> By what factor X or the gain misses its goal.
   pure real(dp) function shortfall(error, gain_error)
      real(dp), intent(in) :: error, gain_error

      shortfall = max(min(error, 1.0_dp)/rounding, gain_error/gain_goal)
   end function shortfall
end module solving
