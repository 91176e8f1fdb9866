!> Writes and reads the record of a Riccati equation.
module riccati_tasks
   use analysis, only: loaded, residual_norm
   use attempts, only: attempt_record, write_trace
   use h_infinity, only: solve_recursively
   use kinds, only: dp
   use monitors, only: monitor
   use outcomes, only: outcome
   use packed_rows, only: nan, place, put, put_transposed, take_transposed
   use pole_finding, only: find_poles
   use requests, only: request
   use riccati, only: solve_riccati
   use schema, only: put_header, riccati_header, riccati_header_of, riccati_offsets, &
                     riccati_offsets_of
   use small_attempts, only: try_small_riccati
   use small_poles, only: find_small_poles
   use small_problems, only: is_small
   use start_reports, only: unknown
   use vocabulary, only: certified, exact, marginal, method_recursive, success
   implicit none
   private
   public :: write_solution, write_poles, put_poles

   !> The loss of a solution of the small attempt, which does not measure it.
   real(dp), parameter :: unmeasured = huge(1.0_dp)

contains

   !> Solves one problem, and writes its record, or with `options%traces` its trace instead.
   subroutine write_solution(options, packed, record, error)
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: packed(:)
      real(dp), intent(out), contiguous :: record(:)
      real(dp), intent(out) :: error
      type(attempt_record) :: first(1)
      type(monitor) :: iteration
      real(dp) :: gain_error
      type(riccati_offsets) :: at
      integer :: tried, k

      tried = merge(1, 0, is_small(options))
      if (options%history > 0) allocate (iteration%history(options%history))
      at = riccati_offsets_of(options)
      if (tried > 0) call try_small_riccati(packed, options, record(at%x + 1:), record(at%k + 1:), &
                                            first(1), gain_error, iteration)
      if (tried == 0 .or. first(1)%outcome /= exact) then
         call write_planned_solution(options, packed, first(:tried), record, error)
         return
      end if
      associate (line => first(1))
         error = max(line%error, gain_error)
         call put_header(riccati_header(status=success, error=line%error, gain_error=gain_error, &
                                        verdict=certified, limbs=line%limbs, method=line%method, &
                                        iterations=line%iterations, rcond_u11=unknown, &
                                        asymmetry=unknown, pole_loss=unmeasured, &
                                        kept=iteration%recorded()), record)
      end associate
      record(at%poles + 1:at%x) = nan
      do k = 1, iteration%recorded()
         iteration%history(k)%residual = residual_norm(loaded(packed, options), &
                                                       iteration%history(k)%x)
      end do
      call put_history(iteration, record, at%iterates)
      if (options%traces) call write_trace(first, record)
   end subroutine write_solution

   !> The same by the plan. Its trace follows the lines that came `before`.
   subroutine write_planned_solution(options, packed, before, record, error)
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: packed(:)
      type(attempt_record), intent(in) :: before(:)
      real(dp), intent(out), contiguous :: record(:)
      real(dp), intent(out) :: error
      type(outcome) :: answer
      type(riccati_header) :: header
      type(riccati_offsets) :: at

      if (options%method == method_recursive) then
         call solve_recursively(packed, options, answer)
      else
         call solve_riccati(packed, options, answer)
      end if
      error = huge(error)
      if (answer%status == success .and. answer%verdict == certified) then
         error = max(answer%error, answer%gain_error)
      end if
      if (options%traces) then
         record = nan
         if (allocated(answer%trace)) call write_trace([before, answer%trace], record)
         return
      end if
      associate (start => answer%start)
         header = riccati_header(status=answer%status, argument=answer%argument, &
                                 error=answer%error, verdict=answer%verdict, limbs=answer%limbs, &
                                 method=start%method, iterations=start%iteration%count, &
                                 rcond_u11=start%rcond_u11, asymmetry=start%asymmetry, &
                                 kept=start%iteration%recorded())
      end associate
      at = riccati_offsets_of(options)
      if (answer%status == success) then
         header%gain_error = answer%gain_error
         if (answer%verdict > marginal) header%pole_loss = answer%loss
         record(at%poles + 1:at%x) = nan
         if (allocated(answer%poles)) call put_complex(answer%poles, record(at%poles + 1:at%x))
         call put_transposed(answer%x, record, at%x)
         call put_transposed(answer%kt, record, at%k)
      else
         record(at%poles + 1:) = nan
      end if
      call put_header(header, record)
      call put_history(answer%start%iteration, record, at%iterates)
   end subroutine write_planned_solution

   subroutine put_history(iteration, record, at)
      type(monitor), intent(in) :: iteration
      real(dp), intent(inout), contiguous :: record(:)
      integer(place), value :: at
      integer :: k

      do k = 1, iteration%recorded()
         record(at + 1:at + 2) = [iteration%history(k)%residual, iteration%history(k)%step]
         at = at + 2
         call put(iteration%history(k)%x, record, at)
      end do
   end subroutine put_history

   !> The poles of a record, the slowest first. If it has none, they are those of its X and K.
   subroutine write_poles(options, packed, record, sorted)
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: packed(:), record(:)
      real(dp), intent(out), contiguous :: sorted(:)
      real(dp), allocatable :: x(:, :), kt(:, :)
      complex(dp) :: poles(options%n)
      type(riccati_header) :: header
      type(riccati_offsets) :: at
      logical :: is_found

      if (options%n == 0) return
      header = riccati_header_of(record)
      at = riccati_offsets_of(options)
      poles = cmplx(record(at%poles + 1:at%x:2), record(at%poles + 2:at%x:2), dp)
      is_found = header%status /= success .or. poles(1) == poles(1)
      if (.not. is_found .and. header%pole_loss == unmeasured .and. is_small(options)) then
         call find_small_poles(packed, options, record(at%x + 1:), record(at%k + 1:), poles, &
                               is_found)
      end if
      if (.not. is_found) then
         call take_transposed(record, at%x, options%n, options%n, x)
         call take_transposed(record, at%k, options%m, options%n, kt)
         call find_poles(packed, options, x, kt, merge(header%pole_loss, 1.0_dp, &
                                                       header%pole_loss > 1), poles)
      end if
      call put_poles(poles, options, sorted)
   end subroutine write_poles

   !> Writes the caller's poles, the slowest first. An embedding has each and then its conjugate.
   !> Of equally slow poles, the one with the larger imaginary part comes first.
   pure subroutine put_poles(poles, options, pairs)
      complex(dp), intent(inout) :: poles(:)
      type(request), intent(in) :: options
      real(dp), intent(out), contiguous :: pairs(:)
      complex(dp) :: pole
      integer :: i, j

      associate (own => poles(::merge(2, 1, options%embedded)))
         do j = 2, size(own)
            pole = own(j)
            do i = j - 1, 1, -1
               if (growth(own(i)) > growth(pole)) exit
               if (growth(own(i)) == growth(pole) .and. own(i)%im >= pole%im) exit
               own(i + 1) = own(i)
            end do
            own(i + 1) = pole
         end do
         call put_complex(own, pairs)
      end associate

   contains

      pure real(dp) function growth(z)
         complex(dp), intent(in) :: z

         growth = z%re
         if (options%discrete) growth = z%re**2 + z%im**2
         ! Squares are quick, but may leave the range.
         if (options%discrete .and. growth > 1) growth = abs(z)
      end function growth
   end subroutine put_poles

   pure subroutine put_complex(values, pairs)
      complex(dp), intent(in) :: values(:)
      real(dp), intent(out) :: pairs(2, size(values))

      pairs(1, :) = real(values, dp)
      pairs(2, :) = aimag(values)
   end subroutine put_complex
end module riccati_tasks
