!> QR steps that leave their work outside the diagonal blocks for later. The eigenvalues need none
!> of it, and it can be made up for if they turn out to need their vectors. Done at the end, it also
!> runs along columns, which is quicker.
module eispack_trails
   use dense_dp, only: transpose_into, transposed
   use eispack_qr_step, only: qrstep, repeat_step
   use kinds, only: dp
   implicit none
   private
   public :: take_step, catch_up

   !> For each step, a column with its first and last row, and then one for each reflector.
   type, public :: qr_trail
      real(dp), allocatable :: columns(:, :)
      integer :: count = 0
   end type qr_trail

contains

   !> `qrstep` on the diagonal block alone.
   pure subroutine take_step(trail, h, first, last, column)
      type(qr_trail), intent(inout) :: trail
      real(dp), intent(inout), contiguous :: h(:, :)
      integer, intent(in) :: first, last
      real(dp), intent(in) :: column(3)
      real(dp), allocatable :: longer(:, :)
      real(dp) :: no_v(0, size(h, 1))

      associate (n => size(h, 1), at => trail%count + 1)
         ! An eigenvalue takes about two steps, on half of the rows.
         if (.not. allocated(trail%columns)) allocate (trail%columns(3, n*(n + 8)))
         if (at + n > size(trail%columns, 2)) then
            allocate (longer(3, 2*size(trail%columns, 2)))
            longer(:, :trail%count) = trail%columns(:, :trail%count)
            call move_alloc(longer, trail%columns)
         end if
         trail%columns(:, at) = [first, last, 0]
         call qrstep(h, no_v, first, last, column, trail%columns(:, at + 1:))
         trail%count = at + last - first
      end associate
   end subroutine take_step

   !> Makes H and V what whole steps would have made them. The iteration deflates from the bottom,
   !> so an entry above the blocks is reflected from the right before it is from the left.
   subroutine catch_up(trail, h, v)
      type(qr_trail), intent(in) :: trail
      real(dp), intent(inout), contiguous :: h(:, :), v(:, :)
      real(dp), allocatable :: flipped(:, :)
      integer :: side, at, first, last

      if (trail%count == 0) return
      do side = 1, 2
         if (side == 2) flipped = transposed(h)
         at = 1
         do while (at <= trail%count)
            first = int(trail%columns(1, at))
            last = int(trail%columns(2, at))
            associate (kept => trail%columns(:, at + 1:))
               if (side == 1) call repeat_step(h, 1, first - 1, first, last, kept)
               if (side == 1) call repeat_step(v, 1, size(v, 1), first, last, kept)
               if (side == 2) call repeat_step(flipped, last + 1, size(h, 1), first, last, kept)
            end associate
            at = at + last - first + 1
         end do
      end do
      call transpose_into(flipped, h)
   end subroutine catch_up
end module eispack_trails
