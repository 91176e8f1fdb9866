!> The doubling algorithm (Anderson 1978, equations 4 and 5, as corrected in docs/papers.md).
!>
!> (A, G, H) stands for the map Y -> H + A'Y (I + GY)^-1 A, and a step composes it with itself.
!> After k steps, H is step 2^k of the Riccati difference equation from Y = 0. A step is `averaged`
!> where products may cancel, and then costs a sixth more, unless the matrices are small.
module doubling_dp
   use backend_dp, only: wp
   use dense_dp, only: add_to_diagonal, flush_negligible, frobenius, may_cancel, multiply, &
                       multiply_averaged, multiply_symmetric, times, trace_of_product, &
                       transpose_into
   use inverse_dp, only: invert
   use kinds, only: dp
   use low_rank_dp, only: factored, low_rank_step, weigh
   use moebius_maps, only: centred_on, moebius_map
   use monitors, only: monitor
   use tuning, only: full_rank_spread, half_product_from, low_rank_spread
   use vocabulary, only: breakdown, success
   implicit none
   private
   public :: run_doubling, recentre

contains

   !> Doubles until H changes by less than the monitor's tolerance, or is expected to change by
   !> less than `predicted_tol` next time. `change` is the relative error left, roughly. On failure
   !> H is the iterate that changed least, which is all that a marginal problem offers.
   !> G is read from its `factors` as long as it has any.
   !>
   !> If the speeds of the poles reach from 1/spread to spread, a step leaves them between
   !> 2/spread and 1. Centring on the middle of that takes the root of the spread, and `saved`
   !> counts the steps that this spares.
   subroutine run_doubling(a, g, factors, h, iteration, predicted_tol, change, status, spread, &
                           saved)
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), h(:, :)
      type(factored), intent(inout) :: factors
      type(monitor), intent(inout) :: iteration
      real(dp), intent(in) :: predicted_tol
      real(dp), intent(out) :: change
      integer, intent(out) :: status
      real(dp), intent(in), optional :: spread
      integer, intent(out), optional :: saved
      ! Before this step, the iterate is not worth keeping.
      integer, parameter :: usual_steps = 12
      real(wp), allocatable :: work(:, :, :), best(:, :)
      real(dp) :: previous, least, expected, spread_left
      integer :: i
      logical :: ok, is_low_rank, averaged

      allocate (work(size(a, 1), size(a, 1), 4))
      averaged = size(a, 1) < half_product_from
      previous = 0
      least = 1
      change = 1
      spread_left = 1
      if (present(spread)) spread_left = spread
      if (present(saved)) saved = 0
      do while (iteration%proceed(status))
         is_low_rank = allocated(factors%b)
         averaged = averaged .or. may_cancel(a)
         if (is_low_rank) then
            call low_rank_step(a, g, factors, h, averaged, work, ok)
         else
            call double_weight(a, g, h, averaged, work, ok)
         end if
         change = real(frobenius(work(:, :, 4))/max(frobenius(h), tiny(h)), dp)
         if (.not. (ok .and. change <= huge(change))) then
            status = breakdown
            exit
         end if
         if (iteration%recording()) call iteration%record(real(h, dp))

         ! A slow mode with a small weight hides in a norm, so A or the diagonal has to agree.
         expected = change
         if (change < previous) expected = change*max(change, (change/previous)**2)
         if (change <= iteration%tol .or. expected <= predicted_tol) then
            if (frobenius(a) <= 1) then
               change = expected
               return
            end if
            if (all([(abs(work(i, i, 4)) <= iteration%tol*abs(h(i, i)), i=1, size(h, 1))])) return
         end if
         if (iteration%count > usual_steps .and. change < least) then
            least = change
            best = h
         end if
         previous = change
         if (.not. is_low_rank) call double_dynamics(a, g, averaged, work)
         call flush_negligible(a)
         if (spread_left > merge(low_rank_spread, full_rank_spread, allocated(factors%b))) then
            spread_left = sqrt(spread_left/2)
            call recentre(1/spread_left, .true., a, g, factors, h, work, status)
            if (status /= success) exit
            saved = saved + exponent(spread_left)
            previous = 0
         end if
      end do
      change = least
      if (allocated(best)) h = best
   end subroutine run_doubling

   !> The first half of a step: H = H + A'H (I + GH)^-1 A. The planes of `work` are left holding
   !> (I + GH)^-1, that times A, scratch, and the change in H.
   subroutine double_weight(a, g, h, averaged, work, ok)
      logical, intent(in) :: averaged
      real(wp), intent(in), contiguous :: a(:, :), g(:, :)
      real(wp), intent(inout), contiguous :: h(:, :)
      real(wp), intent(out), contiguous :: work(:, :, :)
      logical, intent(out) :: ok

      call multiply("NN", g, h, work(:, :, 1))
      call add_to_diagonal(work(:, :, 1), 1.0_wp)
      call invert(work(:, :, 1), ok)
      call multiply("NN", work(:, :, 1), a, work(:, :, 2))
      call multiply("NN", h, work(:, :, 2), work(:, :, 3))
      if (averaged) then
         call multiply_averaged("TN", a, work(:, :, 3), work(:, :, 4))
      else
         call multiply_symmetric("TN", a, work(:, :, 3), work(:, :, 4))
      end if
      h = h + work(:, :, 4)
   end subroutine double_weight

   !> The second half: G = G + A (I + GH)^-1 G A' and A = A (I + GH)^-1 A.
   subroutine double_dynamics(a, g, averaged, work)
      logical, intent(in) :: averaged
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), work(:, :, :)

      if (averaged) then
         call multiply("NN", work(:, :, 1), g, work(:, :, 3))
         call multiply("NN", a, work(:, :, 3), work(:, :, 4))
         call multiply_averaged("NT", work(:, :, 4), a, g, beta=1.0_wp)
      else
         call multiply_symmetric("NN", work(:, :, 1), g, work(:, :, 3))
         call multiply("NN", a, work(:, :, 3), work(:, :, 4))
         call multiply_symmetric("NT", work(:, :, 4), a, g, beta=1.0_wp)
      end if
      call multiply("NN", a, work(:, :, 2), work(:, :, 3))
      a = work(:, :, 3)
   end subroutine double_dynamics

   !> Replaces an equation by a discrete one with the same Y, whose poles are the images of the old
   !> ones under the map that is centred on about this speed. With F = A - shift I and
   !> W = F' + Q F^-1 G, it is (offset I + factor W^-T, factor F^-1 G W^-1, factor W^-1 Q F^-1).
   subroutine recentre(speed, discrete, a, g, factors, q, work, status)
      real(dp), intent(in) :: speed
      logical, intent(in) :: discrete
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), q(:, :)
      type(factored), intent(inout) :: factors
      real(wp), intent(out), contiguous :: work(:, :, :)
      integer, intent(out) :: status
      ! A shift near an eigenvalue of A would cost digits, so others are tried, ever less strictly.
      ! So would one that makes F^-1 far from normal, but other shifts need not mend that.
      integer, parameter :: max_shifts = 8
      real(dp), parameter :: nearest = 4, largest_norm = 8, next_shift = 1.618_dp
      type(moebius_map) :: map
      type(factored) :: grown
      real(wp) :: factor
      real(dp) :: shift_size, norm, previous
      integer :: trial
      logical :: ok

      previous = huge(previous)
      do trial = 1, max_shifts
         map = centred_on(speed*next_shift**merge(1 - trial, trial - 1, discrete), discrete)
         work(:, :, 1) = a
         call add_to_diagonal(work(:, :, 1), -real(map%shift, wp))
         if (.not. allocated(factors%b)) call transpose_into(work(:, :, 1), work(:, :, 3))
         call invert(work(:, :, 1), ok)
         if (.not. ok) cycle
         shift_size = (map%shift - merge(1, 0, discrete))/sqrt(real(size(a, 1), dp))
         norm = shift_size*frobenius(work(:, :, 1))
         if (norm > nearest*trial .and. trial < max_shifts) then
            if (shift_size*sqrt(abs(trace_of_product(work(:, :, 1), &
                                                     work(:, :, 1)))) > nearest*trial) then
               cycle
            end if
            if (norm > largest_norm .and. norm < previous/2 .and. .not. discrete) then
               previous = norm
               cycle
            end if
         end if
         if (allocated(factors%b)) exit
         call multiply("NN", work(:, :, 1), g, work(:, :, 2))
         call multiply("NN", q, work(:, :, 2), work(:, :, 3), beta=1.0_wp)
         call invert(work(:, :, 3), ok)
         if (ok) exit
      end do
      factor = real(map%factor, wp)
      if (ok .and. allocated(factors%b)) then
         factors%b = times("NN", work(:, :, 1), factors%b)
         call weigh(work(:, :, 1), factors, q, .true., grown, a, work(:, :, 2), work(:, :, 3), ok)
         q = factor*work(:, :, 3)
         factors%r = grown%r/factor
         factors%r_inverse = factor*grown%r_inverse
      else if (ok) then
         call multiply_averaged("NN", work(:, :, 2), work(:, :, 3), g, factor)
         call multiply("NN", q, work(:, :, 1), work(:, :, 2))
         call multiply_averaged("NN", work(:, :, 3), work(:, :, 2), q, factor)
         call transpose_into(work(:, :, 3), a)
      end if
      a = factor*a
      call add_to_diagonal(a, real(map%offset, wp))
      status = merge(success, breakdown, ok)
   end subroutine recentre
end module doubling_dp
