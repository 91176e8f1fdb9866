!> Whether the eigenvalues of the rounded closed loop are as accurate as those of the extended
!> pencil.
!>
!> Their errors are larger by at most about a factor, the `loss`. One part of it is how much larger
!> the terms of the loop are than A, as under cheap control. The other is the size of the scaled X,
!> since the eigenvectors of the pencil are those of the loop times [I; XE].
module pole_errors
   use dense_dp, only: frobenius
   use kinds, only: dp
   use problems, only: riccati_problem
   use schur_forms, only: eigenvalue_condition, modulus, typical_condition
   implicit none
   private
   public :: pole_loss, doubtful_poles, loss_is_harmless, may_be_defective

   !> A fifth of the relative error that is promised.
   real(dp), parameter, public :: accurate_pole = 2e-10_dp
   !> A loss that leaves an error of 1e-11.
   real(dp), parameter, public :: harmless_loss = 5e4_dp

contains

   !> For the scaled problem, X and K'.
   real(dp) function pole_loss(p, x, kt) result(loss)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      real(dp) :: added, open_loop

      added = frobenius(p%b)*frobenius(kt)/sqrt(real(max(1, p%m), dp))
      if (allocated(p%g)) added = added + frobenius(p%g)*frobenius(x)/sqrt(real(p%n, dp))
      open_loop = frobenius(p%a)
      if (p%discrete) open_loop = max(open_loop, 1.0_dp)
      ! Without an A, the gain alone sets the scale.
      if (open_loop == 0) open_loop = max(added, tiny(x))
      loss = (1 + added/open_loop)*max(1.0_dp, frobenius(x))
      if (allocated(p%e_inverse)) loss = loss*typical_condition(p%e, p%e_inverse)
      loss = min(loss, 1/epsilon(x)**6)
   end function pole_loss

   !> Which poles of a rounded loop need a second look. A continuous pole is judged beside its
   !> modulus, and a discrete one beside one, if that is more. `noise` is that of their `spectrum`,
   !> and S is their quasi-triangular form if that is at hand.
   function doubtful_poles(poles, noise, loss, discrete, s) result(is_doubtful)
      complex(dp), intent(in) :: poles(:)
      real(dp), intent(in) :: noise(:), loss
      logical, intent(in) :: discrete
      real(dp), intent(in), contiguous, optional :: s(:, :)
      logical :: is_doubtful(size(poles))
      real(dp) :: sizes(size(poles)), nonnormality
      integer :: i

      sizes = modulus(poles)
      ! A loop whose entries are far larger than its poles has poles that are easily moved.
      nonnormality = max(1.0_dp, maxval(noise)/max(epsilon(loss)*maxval(sizes), tiny(loss)))
      if (discrete) sizes = max(sizes, 1.0_dp)
      is_doubtful = .not. loss_is_harmless(loss, nonnormality**2*maxval(sizes), sizes)
      ! A Jordan block of the loop need not be one of the pencil, whatever the loss.
      do i = 2, merge(size(poles), 0, loss > 1)
         if (all(is_doubtful)) return
         if (.not. may_be_defective(poles(i), poles(:i - 1), discrete)) cycle
         if (present(s)) then
            if (eigenvalue_condition(s, i)*noise(i) <= accurate_pole*sizes(i)) cycle
         end if
         is_doubtful = .true.
      end do
   end function doubtful_poles

   !> Whether the `least` pole keeps its digits, if errors are in proportion to the `largest`.
   elemental logical function loss_is_harmless(loss, largest, least) result(is)
      real(dp), intent(in) :: loss, largest, least
      ! Two algorithms differ by this factor through luck. Beyond that ratio of speeds, one of them
      ! may keep the slow poles of a graded loop and the other lose them whole.
      real(dp), parameter :: as_good = 30, graded = 1e6_dp

      is = (loss <= as_good .and. largest <= graded*least) .or. loss*largest <= harmless_loss*least
   end function loss_is_harmless

   !> Whether a pole lies among the others as rounding leaves those of a Jordan block: two very
   !> close but not equal, or more at the corners of a small regular polygon. There the squares of
   !> their offsets from the centre cancel, which those of poles along a curve do not.
   pure logical function may_be_defective(pole, others, discrete) result(may)
      complex(dp), intent(in) :: pole, others(:)
      logical, intent(in) :: discrete
      ! Distances, as shares of the pole's speed, and what is left of squares that cancel.
      real(dp), parameter :: equal = 1e-10_dp, close = 1e-5_dp, small = 1e-2_dp, left = 0.1_dp
      complex(dp), allocatable :: offsets(:)
      real(dp) :: speed, gap
      integer :: near, k

      speed = modulus(pole - merge(1, 0, discrete))
      may = .false.
      near = 0
      do k = 1, size(others)
         gap = modulus(others(k) - pole)
         may = may .or. (gap > equal*speed .and. gap < close*speed)
         if (gap > equal*speed .and. gap < small*speed) near = near + 1
      end do
      if (may .or. near < 2) return
      offsets = [(0.0_dp, 0.0_dp), pack(others - pole, modulus(others - pole) < small*speed)]/speed
      offsets = offsets - sum(offsets)/size(offsets)
      may = abs(sum(offsets**2)) < left*sum(abs(offsets)**2)
   end function may_be_defective
end module pole_errors
