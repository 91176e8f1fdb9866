!> Writes the record of a measured model, which pyricc/_models/measures.py reads: a header, the
!> Hankel singular values if they were asked for, which are infinite for the modes that are kept,
!> and then a reduced A, B, C and D, limb by limb.
module model_tasks
   use attempts, only: write_trace
   use kinds, only: dp
   use measures, only: measure_model, measurement
   use packed_rows, only: infinity, place, put
   use pole_sides, only: offset
   use requests, only: request
   use schema, only: header => model_header_length, model_header, put_header
   use validation, only: check_values
   use vocabulary, only: measure_h2, measure_hankel, not_certified, overflow, success, unstable
   implicit none
   private
   public :: write_measurement

contains

   !> `settings` are the two numbers of the `offset`, and the order of a reduction.
   !> With `options%traces`, the record is the trace.
   subroutine write_measurement(options, packed, settings, record, error)
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: packed(:), settings(:)
      real(dp), intent(out), contiguous :: record(:)
      real(dp), intent(out) :: error
      type(measurement) :: found
      real(dp) :: norm, frequency
      integer(place) :: at
      integer :: argument, kept, order, limb

      call check_values(packed, options, found%status, argument)
      if (found%status == success) then
         call measure_model(packed, options, offset(settings(1), settings(2)), nint(settings(3)), &
                            found)
      end if
      if (allocated(found%trace)) then
         call write_trace(found%trace, record)
         error = 0
         return
      end if
      norm = 0
      kept = 0
      order = 0
      frequency = min(scale(found%frequency, found%time), huge(norm))
      if (found%frequency == huge(norm)) frequency = huge(norm)
      if (options%discrete) frequency = 2*atan(frequency)
      if (found%status == success .and. options%measure == measure_h2) then
         norm = scale(found%values(1), found%gain + found%time/2)
         if (options%discrete) norm = hypot(norm/sqrt(2.0_dp), feedthrough_norm())
         if (.not. options%discrete .and. feedthrough_norm() > 0) found%status = unstable
      else if (found%status == success .and. options%measure < measure_hankel) then
         norm = scale(found%values(1), found%gain)
      else if (found%status == success) then
         kept = options%n - size(found%values)
         record(header + 1:header + kept) = infinity
         record(header + kept + 1:header + options%n) = scale(found%values, found%gain)
         norm = scale(max(0.0_dp, maxval(found%values)), found%gain)
      end if
      if (found%status == success .and. options%measure > measure_hankel) then
         if (.not. allocated(found%reduced%a)) found%status = not_certified
      end if
      if (found%status == success .and. options%measure > measure_hankel) then
         order = size(found%reduced%a, 1)
         at = header + options%n
         do limb = 1, size(found%reduced%a, 3)
            call put(found%reduced%a(:, :, limb), record, at)
            call put(found%reduced%b(:, :, limb), record, at)
            call put(found%reduced%c(:, :, limb), record, at)
            call put(found%reduced%d(:, :, limb), record, at)
         end do
      end if
      if (found%status == success .and. .not. norm <= huge(norm)) found%status = overflow
      call put_header(model_header(status=found%status, argument=argument, error=found%error, &
                                   norm=norm, frequency=frequency, limbs=found%limbs, kept=kept, &
                                   order=order, excess=found%excess), record)
      error = merge(found%error, huge(error), found%status == success)

   contains

      real(dp) function feedthrough_norm()
         associate (first => int(options%n, place)*(options%n + options%m + options%p))
            feedthrough_norm = norm2(packed(first + 1:first + options%m*options%p))
         end associate
      end function feedthrough_norm
   end subroutine write_measurement
end module model_tasks
