!> Matrix arithmetic in up to twice the working precision.
!>
!> A twofold matrix is an array c(:, :, 2) that stands for c(:, :, 1) + c(:, :, 2). Everything here
!> rests on exact rounding errors, so it must not be compiled with fast math or contraction to FMA.
module twofold_dp
   use backend_dp, only: wp
   use dense_dp, only: multiply, multiply_upper
   implicit none
   private
   public :: add_product, add_matrix, add_transpose, set_twofold, product_error

   !> Levels of accuracy of a product. Those in between are numbers of exact slices (Ozaki's
   !> scheme), at 3 and 6 times the cost of gemm; their error is relative to the largest entries of
   !> a row and a column. The error of `compensated` is relative to each term.
   integer, parameter, public :: plain = 0, one_slice = 1, two_slices = 2, compensated = 3

   real(wp), parameter :: splitter = 2.0_wp**((digits(1.0_wp) + 1)/2) + 1

contains

   !> The relative error of a product of the given level and inner size.
   pure real(wp) function product_error(level, inner)
      integer, intent(in) :: level, inner

      if (level == compensated) then
         product_error = epsilon(1.0_wp)**2
      else
         product_error = epsilon(1.0_wp)*0.5_wp**(level*(slice_bits(inner) - 2))
      end if
   end function product_error

   !> C = A, or zero without A.
   pure subroutine set_twofold(c, a)
      real(wp), intent(out), contiguous :: c(:, :, :)
      real(wp), intent(in), contiguous, optional :: a(:, :)

      if (present(a)) then
         c(:, :, 1) = a
         c(:, :, 2) = 0
      else
         c = 0
      end if
   end subroutine set_twofold

   !> C = C + A.
   pure subroutine add_matrix(c, a)
      real(wp), intent(inout), contiguous :: c(:, :, :)
      real(wp), intent(in), contiguous :: a(:, :)

      call add_exactly(c(:, :, 1), c(:, :, 2), a)
      call normalize(c(:, :, 1), c(:, :, 2))
   end subroutine add_matrix

   !> C = C + C'.
   pure subroutine add_transpose(c)
      real(wp), intent(inout), contiguous :: c(:, :, :)
      integer, parameter :: tile = 32
      real(wp) :: high, low
      integer :: top, bottom, i, j

      do top = 1, size(c, 1), tile
         bottom = min(top + tile - 1, size(c, 1))
         do j = 1, bottom
            do i = max(top, j), bottom
               high = c(i, j, 1)
               low = c(i, j, 2) + c(j, i, 2)
               call add_exactly(high, low, c(j, i, 1))
               c(i, j, 1) = high
               c(j, i, 1) = high
               c(i, j, 2) = low
               c(j, i, 2) = low
            end do
         end do
      end do
   end subroutine add_transpose

   !> C = C + sense op(A + a_low) op(B + b_low), where sense is 1 or -1.
   !> With `upper`, only the upper triangle of C is sure to be right.
   subroutine add_product(c, sense, ops, a, b, level, a_low, b_low, upper)
      real(wp), intent(inout), contiguous :: c(:, :, :)
      integer, intent(in) :: sense, level
      character(2), intent(in) :: ops
      real(wp), intent(in), contiguous :: a(:, :), b(:, :)
      real(wp), intent(in), contiguous, optional :: a_low(:, :), b_low(:, :)
      logical, intent(in), optional :: upper
      procedure(multiply), pointer :: kernel
      logical :: triangle

      if (size(c) == 0 .or. size(a) == 0) return
      triangle = .false.
      if (present(upper)) triangle = upper
      kernel => multiply
      if (triangle) kernel => multiply_upper
      select case (level)
      case (plain)
         call kernel(ops, a, b, c(:, :, 1), real(sense, wp), 1.0_wp)
         return
      case (compensated)
         call add_compensated(size(c, 1), size(c, 2), c(:, :, 1), c(:, :, 2), real(sense, wp), &
                              ops, a, b, triangle, a_low, b_low)
      case default
         call add_sliced(c, real(sense, wp), ops, a, b, level, kernel, a_low, b_low)
      end select
      call normalize(c(:, :, 1), c(:, :, 2))
   end subroutine add_product

   !> Dekker's exact products, summed with their rounding errors, a tile of op(A) at a time.
   subroutine add_compensated(m, n, high, low, sense, ops, a, b, upper, a_low, b_low)
      integer, intent(in) :: m, n
      real(wp), intent(inout) :: high(m, n), low(m, n)
      real(wp), intent(in) :: sense
      character(2), intent(in) :: ops
      real(wp), intent(in), contiguous :: a(:, :), b(:, :)
      logical, intent(in) :: upper
      real(wp), intent(in), contiguous, optional :: a_low(:, :), b_low(:, :)
      integer, parameter :: height = 64, depth = 16
      real(wp), dimension(height, depth) :: whole, head, tail
      real(wp) :: b_whole, b_head, b_tail, b_rest, term, rest
      integer :: inner, top, rows, front, i, j, k, at_row, at_column
      logical :: a_plain, b_plain

      a_plain = ops(1:1) == "N"
      b_plain = ops(2:2) == "N"
      inner = merge(size(a, 2), size(a, 1), a_plain)
      b_rest = 0
      do top = 0, m - 1, height
         rows = min(height, m - top)
         do front = 0, inner - 1, depth
            do k = 1, min(depth, inner - front)
               do i = 1, rows
                  at_row = merge(top + i, front + k, a_plain)
                  at_column = merge(front + k, top + i, a_plain)
                  whole(i, k) = sense*a(at_row, at_column)
                  head(i, k) = upper_half(whole(i, k))
                  tail(i, k) = whole(i, k) - head(i, k)
               end do
            end do
            do j = merge(top + 1, 1, upper), n
               do k = 1, min(depth, inner - front)
                  at_row = merge(front + k, j, b_plain)
                  at_column = merge(j, front + k, b_plain)
                  b_whole = b(at_row, at_column)
                  if (b_whole == 0) cycle
                  if (present(b_low)) b_rest = b_low(at_row, at_column)
                  b_head = upper_half(b_whole)
                  b_tail = b_whole - b_head
                  do i = 1, rows
                     term = whole(i, k)*b_whole
                     rest = (((head(i, k)*b_head - term) + head(i, k)*b_tail) &
                             + tail(i, k)*b_head) + tail(i, k)*b_tail
                     low(top + i, j) = low(top + i, j) + (rest + whole(i, k)*b_rest)
                     call add_exactly(high(top + i, j), low(top + i, j), term)
                  end do
               end do
            end do
         end do
      end do
      if (present(a_low)) call multiply(ops, a_low, b, low, sense, 1.0_wp)
   end subroutine add_compensated

   !> Leading slices are so short that gemm multiplies them without error; the rest is so small
   !> that its rounding hardly counts.
   subroutine add_sliced(c, sense, ops, a, b, slices, kernel, a_low, b_low)
      real(wp), intent(inout), contiguous :: c(:, :, :)
      real(wp), intent(in) :: sense
      character(2), intent(in) :: ops
      real(wp), intent(in), contiguous :: a(:, :), b(:, :)
      integer, intent(in) :: slices
      procedure(multiply) :: kernel
      real(wp), intent(in), contiguous, optional :: a_low(:, :), b_low(:, :)
      real(wp), allocatable :: a_part(:, :), b_part(:, :), exact(:, :), a_anchor(:), b_anchor(:)
      logical :: a_rows, b_rows
      integer :: i, j

      a_rows = ops(1:1) == "N"
      b_rows = ops(2:2) == "T"
      a_anchor = anchors(a, a_rows)
      b_anchor = anchors(b, b_rows)
      allocate (a_part, mold=a)
      allocate (b_part, mold=b)
      allocate (exact(size(c, 1), size(c, 2)), source=0.0_wp)
      do i = 1, slices
         call cut(a, a_rows, a_anchor, i, .false., a_part)
         do j = 1, slices + 1 - i
            call cut(b, b_rows, b_anchor, j, .false., b_part)
            call kernel(ops, a_part, b_part, exact, sense)
            call add_exactly(c(:, :, 1), c(:, :, 2), exact)
         end do
         call cut(b, b_rows, b_anchor, slices + 1 - i, .true., b_part, b_low)
         call kernel(ops, a_part, b_part, c(:, :, 2), sense, 1.0_wp)
      end do
      call cut(a, a_rows, a_anchor, slices, .true., a_part, a_low)
      call kernel(ops, a_part, b, c(:, :, 2), sense, 1.0_wp)
   end subroutine add_sliced

   !> For each row, or each column, the number whose last place is that of the first slice.
   function anchors(a, by_rows) result(anchor)
      real(wp), intent(in), contiguous :: a(:, :)
      logical, intent(in) :: by_rows
      real(wp) :: anchor(size(a, merge(1, 2, by_rows))), largest
      integer :: i, j

      anchor = 0
      do j = 1, size(a, 2)
         if (by_rows) then
            anchor = max(anchor, abs(a(:, j)))
            cycle
         end if
         largest = 0
         !$omp simd reduction(max:largest)
         do i = 1, size(a, 1)
            largest = max(largest, abs(a(i, j)))
         end do
         anchor(j) = largest
      end do
      anchor = scale(0.75_wp, digits(a) - slice_bits(size(a)/size(anchor)))*power_above(anchor)
   end function anchors

   !> The first or second slice of A, or the `rest` after it, plus `low`.
   subroutine cut(a, by_rows, anchor, slice, rest, part, low)
      real(wp), intent(in), contiguous :: a(:, :), anchor(:)
      logical, intent(in) :: by_rows, rest
      integer, intent(in) :: slice
      real(wp), intent(out), contiguous :: part(:, :)
      real(wp), intent(in), contiguous, optional :: low(:, :)
      real(wp) :: first(size(a, 1)), left(size(a, 1)), finer
      integer :: j

      finer = 0.5_wp**slice_bits(size(a)/size(anchor))
      if (by_rows) first = anchor
      do j = 1, size(a, 2)
         if (.not. by_rows) first = anchor(j)
         ! Adding and subtracting an anchor rounds to a multiple of its last place.
         part(:, j) = (a(:, j) + first) - first
         if (slice == 2) then
            left = a(:, j) - part(:, j)
            part(:, j) = (left + finer*first) - finer*first
            if (rest) part(:, j) = left - part(:, j)
         else if (rest) then
            part(:, j) = a(:, j) - part(:, j)
         end if
         if (present(low)) part(:, j) = part(:, j) + low(:, j)
      end do
   end subroutine cut

   !> The least power of two that is not below x >= 0 (Rump's method).
   elemental real(wp) function power_above(x)
      real(wp), intent(in) :: x
      real(wp) :: lifted

      lifted = x*(2/epsilon(x))
      power_above = max(x, abs((lifted + x) - lifted))
   end function power_above

   pure integer function slice_bits(inner)
      integer, intent(in) :: inner

      slice_bits = (digits(1.0_wp) - (bit_size(inner) - leadz(inner - 1)))/2
   end function slice_bits

   elemental real(wp) function upper_half(x)
      real(wp), intent(in) :: x

      upper_half = splitter*x - (splitter*x - x)
   end function upper_half

   !> Knuth's two-sum: the rounding error of high + term goes to `low`.
   elemental subroutine add_exactly(high, low, term)
      real(wp), intent(inout) :: high, low
      real(wp), intent(in) :: term
      real(wp) :: total, taken

      total = high + term
      taken = total - high
      low = low + ((high - (total - taken)) + (term - taken))
      high = total
   end subroutine add_exactly

   !> Makes `high` the rounded value of high + low.
   elemental subroutine normalize(high, low)
      real(wp), intent(inout) :: high, low
      real(wp) :: term

      term = low
      low = 0
      call add_exactly(high, low, term)
   end subroutine normalize
end module twofold_dp
