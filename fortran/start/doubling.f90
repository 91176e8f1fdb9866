!> The doubling algorithm (Anderson 1978, equations 4 and 5, as corrected in docs/papers.md).
!>
!> (A, G, H) stands for the map Y -> H + A'Y (I + GY)^-1 A, and a step composes it with itself.
!> After k steps, H is step 2^k of the Riccati difference equation from Y = 0.
module doubling_dp
   use backend_dp, only: wp
   use dense_dp, only: add_to_diagonal, frobenius, multiply, multiply_symmetric, &
                       transpose_into
   use inverse_dp, only: invert
   use kinds, only: dp
   use low_rank_dp, only: factored, low_rank_cayley, low_rank_step
   use monitors, only: monitor
   use statuses, only: breakdown, success
   implicit none
   private
   public :: run_doubling, cayley_map, double_weight, double_dynamics

contains

   !> Doubles until H changes by less than the monitor's tolerance, or is expected to change by
   !> less than `foresight` next time. `change` is the relative error left, roughly. On failure H
   !> is the iterate that changed least, which is all that a marginal problem offers.
   !> G is read from its `factors` as long as it has any.
   subroutine run_doubling(a, g, factors, h, watch, foresight, change, status)
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), h(:, :)
      type(factored), intent(inout) :: factors
      type(monitor), intent(inout) :: watch
      real(dp), intent(in) :: foresight
      real(dp), intent(out) :: change
      integer, intent(out) :: status
      integer, parameter :: usual_steps = 12
      real(wp), allocatable :: work(:, :, :), best(:, :)
      real(dp) :: previous, least, expected
      integer :: i
      logical :: ok, thin

      allocate (work(size(a, 1), size(a, 1), 4))
      previous = 0
      least = 1
      change = 1
      do while (watch%proceed(status))
         thin = allocated(factors%b)
         if (thin) then
            call low_rank_step(a, g, factors, h, work, ok)
         else
            call double_weight(a, g, h, work, ok)
         end if
         change = real(frobenius(work(:, :, 4))/max(frobenius(h), tiny(h)), dp)
         if (.not. (ok .and. change <= huge(change))) then
            status = breakdown
            exit
         end if
         if (watch%recording()) call watch%record(real(h, dp))

         ! A slow mode with a small weight hides in a norm, so A or the diagonal has to agree.
         expected = change
         if (change < previous) expected = change*max(change, (change/previous)**2)
         if (change <= watch%tol .or. expected <= foresight) then
            if (frobenius(a) <= 1) then
               change = expected
               return
            end if
            if (all([(abs(work(i, i, 4)) <= watch%tol*abs(h(i, i)), i=1, size(h, 1))])) return
         end if
         if (watch%count > usual_steps .and. change < least) then
            least = change
            best = h
         end if
         previous = change
         if (.not. thin) call double_dynamics(a, g, work)
      end do
      change = least
      if (allocated(best)) h = best
   end subroutine run_doubling

   !> The first half of a step: H = H + A'H (I + GH)^-1 A. The planes of `work` are left holding
   !> (I + GH)^-1, that times A, scratch, and the change in H.
   subroutine double_weight(a, g, h, work, ok)
      real(wp), intent(in), contiguous :: a(:, :), g(:, :)
      real(wp), intent(inout), contiguous :: h(:, :)
      real(wp), intent(out), contiguous :: work(:, :, :)
      logical, intent(out) :: ok

      call multiply("NN", g, h, work(:, :, 1))
      call add_to_diagonal(work(:, :, 1), 1.0_wp)
      call invert(work(:, :, 1), ok)
      call multiply("NN", work(:, :, 1), a, work(:, :, 2))
      call multiply("NN", h, work(:, :, 2), work(:, :, 3))
      call multiply_symmetric("TN", a, work(:, :, 3), work(:, :, 4))
      h = h + work(:, :, 4)
   end subroutine double_weight

   !> The second half: G = G + A (I + GH)^-1 G A' and A = A (I + GH)^-1 A.
   subroutine double_dynamics(a, g, work)
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), work(:, :, :)

      call multiply_symmetric("NN", work(:, :, 1), g, work(:, :, 3))
      call multiply("NN", a, work(:, :, 3), work(:, :, 4))
      call multiply_symmetric("NT", work(:, :, 4), a, g, beta=1.0_wp)
      call multiply("NN", a, work(:, :, 2), work(:, :, 3))
      a = work(:, :, 3)
   end subroutine double_dynamics

   !> Replaces a continuous equation by a discrete one with the same Y. With F = A - shift I and
   !> W = F' + Q F^-1 G, it is (I + 2 shift W^-T, 2 shift F^-1 G W^-1, 2 shift W^-1 Q F^-1).
   subroutine cayley_map(a, g, factors, q, status)
      type(factored), intent(inout) :: factors
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), q(:, :)
      integer, intent(out) :: status
      integer, parameter :: max_shifts = 8
      real(wp), allocatable :: work(:, :, :)
      real(wp) :: shift, nearness
      integer :: trial, n
      logical :: ok

      n = size(a, 1)
      allocate (work(n, n, 3))
      shift = cayley_shift(a, g, q)
      ! A shift near an eigenvalue of A would cost digits.
      do trial = 1, max_shifts
         work(:, :, 1) = a
         call add_to_diagonal(work(:, :, 1), -shift)
         call transpose_into(work(:, :, 1), work(:, :, 3))
         call invert(work(:, :, 1), ok)
         nearness = shift*frobenius(work(:, :, 1))/sqrt(real(n, wp))
         if (ok .and. (nearness <= 4*trial .or. trial == max_shifts)) then
            if (allocated(factors%b)) exit
            call multiply("NN", work(:, :, 1), g, work(:, :, 2))
            call multiply("NN", q, work(:, :, 2), work(:, :, 3), beta=1.0_wp)
            call invert(work(:, :, 3), ok)
            if (ok) exit
         end if
         shift = 1.618_wp*shift
      end do
      if (ok .and. allocated(factors%b)) then
         call low_rank_cayley(work(:, :, 1), shift, a, factors, q, ok)
      end if
      status = merge(success, breakdown, ok)
      if (allocated(factors%b) .or. .not. ok) return
      call multiply_symmetric("NN", work(:, :, 2), work(:, :, 3), g, 2*shift)
      call multiply("NN", q, work(:, :, 1), work(:, :, 2))
      call multiply_symmetric("NN", work(:, :, 3), work(:, :, 2), q, 2*shift)
      call transpose_into(work(:, :, 3), a)
      a = (2*shift)*a
      call add_to_diagonal(a, 1.0_wp)
   end subroutine cayley_map

   !> The geometric mean of the slow poles, taken to be half those of A, and the fast ones, whose
   !> squares add up to trace(A^2 + GQ).
   real(wp) function cayley_shift(a, g, q) result(shift)
      real(wp), intent(in), contiguous :: a(:, :), g(:, :), q(:, :)
      real(wp) :: typical, fast

      typical = frobenius(a)/sqrt(real(size(a, 1), wp))
      fast = sqrt(typical**2 + abs(sum(g*q))/size(a, 1))
      shift = sqrt(max(typical/2, 1e-4_wp*fast))*sqrt(fast)
      if (.not. (shift > 0 .and. shift <= huge(shift))) shift = 1
   end function cayley_shift
end module doubling_dp
