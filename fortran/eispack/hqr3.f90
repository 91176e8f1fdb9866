!> HQR3: the ordered real Schur form of a Hessenberg matrix (Stewart, 1976).
module eispack_hqr3
   use eispack_exchange, only: exchng
   use eispack_qr_step, only: block_eigenvalues, block_size, qrstep, shifted_column, split
   use eispack_trails, only: qr_trail, take_step
   use interrupts, only: stop_requested
   use kinds, only: dp
   use tuning, only: tile
   use vocabulary, only: exchange_failed, interrupted, qr_failed, success
   implicit none
   private
   public :: hqr3, triangularize, diagonal_eigenvalues, sort_blocks

   !> Stewart orders by descending modulus; Laub's continuous case needs ascending real parts.
   integer, parameter, public :: unordered = 0, by_modulus = 1, by_real_part = 2

contains

   !> H = U'HU, quasi-triangular with its eigenvalues in the given order, and V = VU.
   !> Entries below the subdiagonal of H are ignored. `max_steps` limits the QR steps per block,
   !> unless it is negative.
   subroutine hqr3(h, v, order, values, status, max_steps)
      real(dp), intent(inout), contiguous :: h(:, :), v(:, :)
      integer, intent(in) :: order
      complex(dp), intent(out) :: values(:)
      integer, intent(out) :: status
      integer, intent(in), optional :: max_steps
      integer, parameter :: max_passes = 12
      real(dp) :: keys(size(h, 1)), tolerance(size(h, 1))
      integer :: n, j, pass, limit

      n = size(h, 1)
      do j = 1, n - 2
         h(j + 2:, j) = 0
      end do
      limit = 30*max(10, n)
      if (present(max_steps)) limit = merge(max_steps, limit, max_steps >= 0)
      values = 0
      call triangularize(h, v, limit, status)
      do j = 1, merge(n - 1, 0, status == success)
         call split(h, v, j)
      end do

      ! An exchange moves eigenvalues by rounding and may split a pair, so look again after sorting.
      do pass = 1, max_passes
         if (status /= success) return
         values = diagonal_eigenvalues(h)
         if (order == unordered) return
         keys = merge(-abs(values), real(values, dp), order == by_modulus)
         tolerance = 8*epsilon(keys)*abs(values)
         if (all(keys(:n - 1) - keys(2:) <= tolerance(:n - 1) + tolerance(2:))) return
         call sort_blocks(h, v, keys, status)
      end do
      status = exchange_failed
   end subroutine hqr3

   !> Double-shift QR iteration, deflating from the bottom, until no diagonal block has more than
   !> two rows. If the steps go into a `trail`, only those blocks are right.
   subroutine triangularize(h, v, max_steps, status, trail)
      real(dp), intent(inout), contiguous :: h(:, :), v(:, :)
      integer, intent(in) :: max_steps
      integer, intent(out) :: status
      type(qr_trail), intent(inout), optional :: trail
      real(dp) :: shifts(2, 2), column(3), floor
      integer :: first, last, steps

      status = success
      last = size(h, 1)
      steps = 0
      do while (last > 1)
         ! A graded matrix keeps its small eigenvalues under the local test; if that test is
         ! never met, an error small beside the whole matrix has to do.
         if (steps == 0) floor = tiny(floor)
         if (steps == 30) floor = epsilon(floor)*maxval(abs(h))
         first = start_of_block(h, last, floor)
         if (first >= last - 1) then
            last = first - 1
            steps = 0
            cycle
         end if
         if (steps >= max_steps) status = qr_failed
         if (last > tile) then
            if (stop_requested()) status = interrupted
         end if
         if (status /= success) return
         steps = steps + 1
         shifts = h(last - 1:last, last - 1:last)
         if (mod(steps, 10) == 0) shifts = exceptional_shifts(h, merge(first + 2, last, &
                                                                       mod(steps, 20) == 0))
         if (shifts(1, 2)*shifts(2, 1) > 0) shifts = nearer_shift_twice(shifts)
         column = shifted_column(h(first:first + 2, first:first + 1), shifts)
         if (present(trail)) then
            call take_step(trail, h, first, last, column)
         else
            call qrstep(h, v, first, last, column)
         end if
      end do
   end subroutine triangularize

   !> The first row of the unreduced block that ends at `last`; the entry before it is set to zero.
   integer function start_of_block(h, last, floor) result(first)
      real(dp), intent(inout), contiguous :: h(:, :)
      integer, intent(in) :: last
      real(dp), intent(in) :: floor
      real(dp) :: neighbours

      do first = last, 2, -1
         neighbours = abs(h(first - 1, first - 1)) + abs(h(first, first))
         if (neighbours == 0) neighbours = abs(h(first - 1, first))
         associate (below => abs(h(first, first - 1)), above => abs(h(first - 1, first)), &
                    gap => abs(h(first - 1, first - 1) - h(first, first)))
            if (below > max(epsilon(floor)/2*neighbours, floor)) cycle
            ! Nor may it move a small eigenvalue by more than its last bit (Ahues and Tisseur 1997).
            if (below > floor .and. (below/neighbours)*above > epsilon(floor)*abs(h(first, &
                                                                                    first))* &
                max(gap/neighbours, epsilon(floor))) cycle
         end associate
         h(first, first - 1) = 0
         return
      end do
   end function start_of_block

   !> Shifts unrelated to the spectrum, which break the cycles of, say, a permutation matrix.
   pure function exceptional_shifts(h, k) result(shifts)
      real(dp), intent(in) :: h(:, :)
      integer, intent(in) :: k
      real(dp) :: shifts(2, 2), reach

      reach = abs(h(k, k - 1)) + abs(h(k - 1, k - 2))
      shifts(:, 1) = [h(k, k) + 0.75_dp*reach, reach]
      shifts(:, 2) = [-0.4375_dp*reach, h(k, k) + 0.75_dp*reach]
   end function exceptional_shifts

   !> Two different real shifts can pull equally for ever when the spectrum is symmetric.
   pure function nearer_shift_twice(corner) result(shifts)
      real(dp), intent(in) :: corner(2, 2)
      real(dp) :: shifts(2, 2), values(2)

      values = real(block_eigenvalues(corner), dp)
      shifts = 0
      shifts(1, 1) = values(minloc(abs(values - corner(2, 2)), 1))
      shifts(2, 2) = shifts(1, 1)
   end function nearer_shift_twice

   !> Insertion sort of the blocks of T by ascending key, one key per row.
   subroutine sort_blocks(t, v, keys, status)
      real(dp), intent(inout), contiguous :: t(:, :), v(:, :), keys(:)
      integer, intent(out) :: status
      integer :: sizes(size(keys)), next, k, above, moving

      ! Sizes travel with the blocks, since a pair may turn real on the way.
      next = 1
      do while (next <= size(keys))
         moving = block_size(t, next)
         sizes(next:next + moving - 1) = moving
         k = next
         do while (k > 1)
            if (keys(k - 1) <= keys(k)) exit
            above = sizes(k - 1)
            k = k - above
            call exchng(t, v, k, above, moving, status)
            if (status /= success) return
            keys(k:k + above + moving - 1) = cshift(keys(k:k + above + moving - 1), above)
            sizes(k:k + above + moving - 1) = cshift(sizes(k:k + above + moving - 1), above)
         end do
         next = next + moving
         status = merge(interrupted, success, stop_requested())
         if (status /= success) return
      end do
      do k = 1, size(keys) - 1
         call split(t, v, k)
      end do
   end subroutine sort_blocks

   !> The eigenvalues of a quasi-triangular T, in the order of its blocks.
   pure function diagonal_eigenvalues(t) result(values)
      real(dp), intent(in) :: t(:, :)
      complex(dp) :: values(size(t, 1))
      integer :: k, last

      k = 1
      do while (k <= size(t, 1))
         last = k + block_size(t, k) - 1
         values(k:last) = block_eigenvalues(t(k:last, k:last))
         k = last + 1
      end do
   end function diagonal_eigenvalues
end module eispack_hqr3
