!> Linear equations from packed rows.
module linear_tasks
   use attempts, only: attempt_record, write_trace
   use gramian_factors, only: solve_gramian_factor
   use kinds, only: dp
   use linear, only: solve_linear
   use packed_rows, only: nan, place, put
   use requests, only: request
   use schema, only: header => linear_header_length, linear_header, put_header
   use small_attempts, only: try_small_lyapunov
   use small_problems, only: is_small
   use validation, only: check_values
   use vocabulary, only: exact, gramian_equation, success
   implicit none
   private
   public :: write_linear_solution

contains

   !> Checks and solves one equation, and writes its record, or with `options%traces` its trace.
   subroutine write_linear_solution(options, packed, record, error)
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: packed(:)
      real(dp), intent(out), contiguous :: record(:)
      real(dp), intent(out) :: error
      type(attempt_record) :: first(1)
      type(attempt_record), allocatable :: trace(:)
      real(dp), allocatable :: x(:, :)
      integer(place) :: at
      integer :: tried, status, argument

      tried = merge(1, 0, is_small(options))
      if (tried > 0) call try_small_lyapunov(packed, options, record(header + 1:), first(1))
      if (tried > 0 .and. first(1)%outcome == exact) then
         error = first(1)%error
         call put_header(linear_header(status=success, error=error), record)
         if (options%traces) call write_trace(first, record)
         return
      end if

      call check_values(packed, options, status, argument)
      error = 0
      if (status == success .and. options%equation == gramian_equation .and. options%n > 0) then
         call solve_gramian_factor(packed, options, x, error, status, trace)
      else if (status == success .and. min(options%n, options%m) > 0) then
         call solve_linear(packed, options, x, error, status, trace)
      end if
      if (options%traces) then
         record = nan
         if (allocated(trace)) call write_trace([first(:tried), trace], record)
         return
      end if
      call put_header(linear_header(status=status, argument=argument, error=error), record)
      at = header
      if (status /= success) then
         record(at + 1:) = nan
         error = huge(error)
      else if (allocated(x)) then
         call put(x, record, at)
      end if
   end subroutine write_linear_solution
end module linear_tasks
