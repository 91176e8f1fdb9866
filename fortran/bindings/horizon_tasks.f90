!> Writes the record of a horizon, a period or coupled equations.
module horizon_tasks
   use attempts, only: write_trace
   use coupled, only: solve_coupled
   use flow, only: solve_invariant, solve_varying
   use horizon_outcomes, only: horizon_outcome
   use kinds, only: dp
   use packed_rows, only: complex_nan, nan, place
   use periodic, only: solve_periodic
   use periodic_flows, only: solve_periodic_flow
   use requests, only: request
   use riccati_tasks, only: put_poles
   use schema, only: horizon_header, put_header, trajectory_offsets, trajectory_offsets_of
   use sweep, only: follow_sweep
   use validation, only: check_values
   use varying_equations, only: unpack_varying, varying_equation
   use vocabulary, only: coupled_equation, coupled_lyapunov_equation, nash_equation, &
                         riccati_flow_equation, success, trajectory_equation
   implicit none
   private
   public :: write_horizon

contains

   !> Checks and solves one flow, trajectory, sweep or period, and writes its record. All are laid
   !> out as that of a trajectory. `times` are those of a flow or a sweep, or the owners of a game's
   !> inputs.
   subroutine write_horizon(options, packed, times, record, error)
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: packed(:), times(:)
      real(dp), intent(out), contiguous, target :: record(:)
      real(dp), intent(out) :: error
      type(horizon_outcome) :: answer
      type(varying_equation) :: eq
      type(trajectory_offsets) :: at
      integer :: n, argument, step

      n = options%order
      at = trajectory_offsets_of(options)
      answer%x(1:n, 1:n, 1:options%x_count) => record(at%x + 1:at%k)
      answer%kt(1:n, 1:options%m, 1:options%gain_count) => record(at%k + 1:at%transitions)
      if (options%history > 0) then
         answer%transition(1:n, 1:n, 1:options%kept_pieces) => record(at%transitions + 1:)
         answer%gramian(1:n, 1:n, 1:options%kept_pieces) => record(at%gramians + 1:)
         associate (each => (size(record, kind=place) - at%steps)/options%history)
            answer%history(1:each, 1:options%history) => record(at%steps + 1:)
         end associate
      end if
      allocate (answer%poles(options%n), source=complex_nan)
      allocate (answer%trace(0))
      call check_values(packed, options, answer%status, argument, step)
      if (answer%status /= success) then
         answer%when = step
      else if (size(answer%x) > 0) then
         select case (options%equation)
         case (riccati_flow_equation)
            call solve_invariant(packed, options, times, answer)
         case (trajectory_equation)
            if (options%degree == 0) then
               call solve_varying(packed, options, answer)
            else
               call unpack_varying(packed, options, eq)
               call follow_sweep(eq, options, times, answer)
            end if
         case (coupled_equation, coupled_lyapunov_equation, nash_equation)
            call solve_coupled(packed, options, times, answer)
         case default
            if (options%degree == 0) call solve_periodic(packed, options, answer)
            if (options%degree > 0) call solve_periodic_flow(packed, options, times, answer)
         end select
      end if
      call put_header(horizon_header(status=answer%status, argument=argument, when=answer%when, &
                                     error=answer%errors(1), gain_error=answer%errors(2), &
                                     verdict=answer%verdict, step_count=answer%steps), record)
      call write_trace(answer%trace, record(at%trace + 1:at%multipliers))
      call put_poles(answer%poles, options, record(at%multipliers + 1:at%x))
      if (answer%status /= success) record(at%multipliers + 1:) = nan
      if (allocated(answer%direction)) record(size(record, kind=place) - n + 1:) = answer%direction
      error = merge(0.0_dp, huge(error), answer%status == success)
   end subroutine write_horizon
end module horizon_tasks
