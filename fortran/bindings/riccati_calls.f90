!> What Python calls for Riccati equations. Only explicit-shape arrays and scalars cross, and the
!> interpreter lock is released meanwhile. `fields` is what `decode` reads.
module riccati_calls
   use kinds, only: dp
   implicit none
   private
   public :: solve_stack, stack_poles, release_threads

contains

   !> Solves each column of `packed`. A column of `records` is laid out in pyricc/_records.py.
   subroutine solve_stack(packed, guesses, fields, tol, width, records, length, count, &
                          guess_length, guess_count, field_count)
      use interrupts, only: stop_requested
      use record_writer, only: solve_into
      use requests, only: decode, request
      !f2py threadsafe
      integer, intent(in) :: length, count, guess_length, guess_count, field_count, width
      !f2py intent(hide) length, count, guess_length, guess_count, field_count
      real(dp), intent(in) :: packed(length, count), guesses(guess_length, guess_count), tol
      integer, intent(in) :: fields(field_count)
      real(dp), intent(out) :: records(width, count)
      ! Not filled with zeros, so that it takes no memory until the work arrays are gone.
      !f2py intent(cache) records
      type(request) :: asked
      integer :: k
      logical :: stopped, stopping

      asked = decode(fields, tol)
      if (count == 1) then
         call solve_into(packed(:, 1), guesses(:, 1), asked, records(:, 1))
         return
      end if
      stopped = .false.
      !$omp parallel do schedule(dynamic, 1 + 500/(1 + asked%n)**2) private(stopping)
      do k = 1, count
         !$omp atomic read
         stopping = stopped
         if (stopping) cycle
         call solve_into(packed(:, k), guesses(:, min(k, guess_count)), asked, records(:, k))
         ! Only the calling thread sees signals, so it tells the others.
         if (.not. stop_requested()) cycle
         !$omp atomic write
         stopped = .true.
      end do
   end subroutine solve_stack

   !> The closed-loop poles for each column of `records`; NaN if it has no solution.
   subroutine stack_poles(packed, fields, records, n, poles, length, count, width, field_count)
      use record_writer, only: poles_from
      !f2py threadsafe
      integer, intent(in) :: length, count, width, field_count, n
      !f2py intent(hide) length, count, width, field_count
      real(dp), intent(in) :: packed(length, count), records(width, count)
      integer, intent(in) :: fields(field_count)
      complex(dp), intent(out) :: poles(n, count)
      integer :: k

      if (count == 1) then
         poles(:, 1) = poles_from(packed(:, 1), fields, n, records(:, 1))
         return
      end if
      !$omp parallel do
      do k = 1, count
         poles(:, k) = poles_from(packed(:, k), fields, n, records(:, k))
      end do
   end subroutine stack_poles

   !> Ends the worker threads, which a forked child would wait for in vain.
   subroutine release_threads()
      use omp_lib, only: omp_pause_resource_all, omp_pause_soft
      integer :: ignored

      ignored = omp_pause_resource_all(omp_pause_soft)
   end subroutine release_threads
end module riccati_calls
