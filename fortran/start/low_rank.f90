!> Doubling while G = B W B' has low rank. Each step at most doubles that rank, and by Woodbury's
!> formula (I + GH)^-1 = I - B N B'H, with the small matrix N = (I + W B'HB)^-1 W.
module low_rank_dp
   use backend_dp, only: wp
   use dense_dp, only: add_to_diagonal, congruence, multiply, multiply_symmetric, symmetrize, times
   use inverse_dp, only: invert
   implicit none
   private
   public :: rank_is_low, low_rank_step, low_rank_cayley

   !> G = B W B', if B is allocated.
   type, public :: factored
      real(wp), allocatable :: b(:, :), w(:, :)
   end type factored

contains

   pure logical function rank_is_low(n, rank)
      integer, intent(in) :: n, rank

      rank_is_low = n >= 32 .and. 2*rank <= n
   end function rank_is_low

   !> A whole step of doubling.f90. Plane 4 of `work` is left holding the change in H. When the
   !> rank is no longer low, G is formed and its factors are freed.
   subroutine low_rank_step(a, g, factors, h, work, ok)
      real(wp), intent(inout), contiguous :: a(:, :), g(:, :), h(:, :)
      type(factored), intent(inout) :: factors
      real(wp), intent(out), contiguous :: work(:, :, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: core(:, :), core_z(:, :), b(:, :), w(:, :)
      integer :: rank

      rank = size(factors%b, 2)
      call weigh(a, factors, h, core, core_z, work(:, :, 1), work(:, :, 4), ok)
      h = h + work(:, :, 4)
      allocate (b(size(a, 1), 2*rank), w(2*rank, 2*rank), source=0.0_wp)
      b(:, :rank) = factors%b
      call multiply("NN", a, factors%b, b(:, rank + 1:))
      w(:rank, :rank) = factors%w
      w(rank + 1:, rank + 1:) = core
      call multiply("NN", a, a, work(:, :, 1))
      a = work(:, :, 1)
      call multiply("NN", b(:, rank + 1:), core_z, a, -1.0_wp, 1.0_wp)
      if (rank_is_low(size(a, 1), 2*rank)) then
         call move_alloc(b, factors%b)
         call move_alloc(w, factors%w)
      else
         g = congruence("N", factors%b, factors%w) + congruence("N", b(:, rank + 1:), core)
         deallocate (factors%b, factors%w)
      end if
   end subroutine low_rank_step

   !> The `cayley_map` of doubling.f90, given F^-1.
   subroutine low_rank_cayley(f_inverse, shift, a, factors, q, ok)
      real(wp), intent(in), contiguous :: f_inverse(:, :)
      real(wp), intent(in) :: shift
      real(wp), intent(out), contiguous :: a(:, :)
      type(factored), intent(inout) :: factors
      real(wp), intent(inout), contiguous :: q(:, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: core(:, :), core_z(:, :), weight(:, :)

      factors%b = times("NN", f_inverse, factors%b)
      allocate (weight, mold=q)
      call weigh(f_inverse, factors, q, core, core_z, a, weight, ok)
      q = (2*shift)*weight
      factors%w = (2*shift)*core
      a = f_inverse
      call multiply("NN", factors%b, core_z, a, -2*shift, 2*shift)
      call add_to_diagonal(a, 1.0_wp)
   end subroutine low_rank_cayley

   !> weight = A'H (I + GH)^-1 A = A'HA - Z'NZ, where Z = B'HA; also N and NZ.
   subroutine weigh(a, factors, h, core, core_z, scratch, weight, ok)
      real(wp), intent(in), contiguous :: a(:, :), h(:, :)
      type(factored), intent(in) :: factors
      real(wp), allocatable, intent(out) :: core(:, :), core_z(:, :)
      real(wp), intent(out), contiguous :: scratch(:, :), weight(:, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: z(:, :)

      core = times("NN", factors%w, congruence("T", factors%b, h))
      call add_to_diagonal(core, 1.0_wp)
      call invert(core, ok)
      core = times("NN", core, factors%w)
      call symmetrize(core)
      call multiply("NN", h, a, scratch)
      z = times("TN", factors%b, scratch)
      core_z = times("NN", core, z)
      call multiply_symmetric("TN", a, scratch, weight)
      call multiply_symmetric("TN", z, core_z, weight, -1.0_wp, 1.0_wp)
   end subroutine weigh
end module low_rank_dp
