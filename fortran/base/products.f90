!> Products of multifold matrices, to any accuracy, on BLAS.
!>
!> The accuracy of a product is its `level`: the number of slices of each factor that are multiplied
!> without error (Ozaki's scheme). Each adds about 20 bits, relative to the largest entries of a row
!> and a column, and level L costs (L + 1)(L + 2)/2 calls of gemm.
module products
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_intptr_t
   use dense_dp, only: multiply, multiply_upper
   use kinds, only: dp
   use multifold, only: deposit, normalize, carry_up
   use tuning, only: call_cost, most_panels, one_slice_above, slicing_cost, term_cost, &
                     termwise_up_to, thinnest_panel
   implicit none
   private
   public :: add_product, set_product, multifold_product, termwise_product, product_error, &
             slice_error, finest_level, is_termwise

   integer, parameter, public :: plain = 0

   !> C = C + sense op(A) op(B), where sense is 1 or -1 and each factor is plain or multifold. With
   !> `upper`, only the upper triangle of C is sure to be right. Zeros in B save time.
   interface add_product
      module procedure plain_by_plain, plain_by_multifold, multifold_by_plain, both_multifold
   end interface add_product

   interface
      !> kernels/exact_products.c explains the arguments.
      subroutine add_exact_products(m, n, k, sense, a, in_a, b, in_b, upper, c) &
         bind(c, name="pyricc_add_exact_products")
         import :: c_double, c_int, c_intptr_t
         implicit none
         integer(c_int), value :: m, n, k, upper
         real(c_double), value :: sense
         real(c_double), intent(in) :: a(*), b(*)
         integer(c_intptr_t), intent(in) :: in_a(3), in_b(3)
         real(c_double), intent(inout) :: c(*)
      end subroutine add_exact_products
   end interface

contains

   !> The relative error of a twofold or wider product of the given level and inner size.
   pure real(dp) function product_error(level, inner, limbs)
      integer, intent(in) :: level, inner, limbs

      product_error = scale(epsilon(1.0_dp), -min(level*(slice_bits(inner, level) - 2), &
                                                  (limbs - 1)*(digits(1.0_dp) - 1)))
   end function product_error

   !> The level that gives all the accuracy that the limbs can hold.
   pure integer function finest_level(inner, limbs) result(level)
      integer, intent(in) :: inner, limbs

      level = 0
      do while (level*(slice_bits(inner, level) - 2) < (limbs - 1)*(digits(1.0_dp) - 1))
         level = level + 1
      end do
   end function finest_level

   !> What the slices of the finest level leave, relative to the largest entries of a row and a
   !> column.
   pure real(dp) function slice_error(inner, limbs)
      integer, intent(in) :: inner, limbs

      associate (level => finest_level(inner, limbs))
         slice_error = scale(epsilon(1.0_dp), 2 - level*slice_bits(inner, level))
      end associate
   end function slice_error

   !> Whether a product of the finest level is accurate entry by entry, and not only in norm.
   pure logical function is_termwise(order, limbs)
      integer, intent(in) :: order, limbs

      is_termwise = limbs == 2 .and. order <= termwise_up_to
   end function is_termwise

   !> op(A) op(B) at the finest level, with as many limbs as the wider factor.
   function multifold_product(ops, a, b) result(c)
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      real(dp), allocatable :: c(:, :, :)

      allocate (c(size(a, merge(1, 2, ops(1:1) == "N")), size(b, merge(2, 1, ops(2:2) == "N")), &
                  max(size(a, 3), size(b, 3))))
      call set_product(c, ops, a, b, finest_level(maxval(shape(a)), size(c, 3)))
   end function multifold_product

   !> The twofold AB, accurate entry by entry at any size. It suits a thin or a sparse B.
   function termwise_product(a, b) result(c)
      real(dp), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      real(dp), allocatable :: c(:, :, :)

      allocate (c(size(a, 1), size(b, 2), 2), source=0.0_dp)
      if (size(c) == 0 .or. size(a) == 0) return
      call add_exact_products(size(c, 1), size(c, 2), size(a, 2), 1.0_dp, a, &
                              layout("N", shape(a)), &
                              b, layout("N", shape(b)), 0, c)
   end function termwise_product

   !> The distances from an entry of op(M) to the next row, column and limb.
   pure function layout(op, sizes)
      character(1), intent(in) :: op
      integer, intent(in) :: sizes(3)
      integer(c_intptr_t) :: layout(3)

      layout = [merge(1, sizes(1), op == "N"), merge(sizes(1), 1, op == "N"), &
                merge(sizes(1)*sizes(2), 0, sizes(3) > 1)]
   end function layout

   !> C = op(A) op(B).
   subroutine set_product(c, ops, a, b, level)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      integer, intent(in) :: level

      if (size(c, 3) == 1) then
         call multiply(ops, a(:, :, 1), b(:, :, 1), c(:, :, 1))
      else
         c = 0
         call add_product(c, 1, ops, a, b, level)
      end if
   end subroutine set_product

   subroutine plain_by_plain(c, sense, ops, a, b, level, upper)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      integer, intent(in) :: sense, level
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :), b(:, :)
      logical, intent(in), optional :: upper

      call choose_kernel(c, sense, ops, a, [shape(a), 1], b, [shape(b), 1], level, upper)
   end subroutine plain_by_plain

   subroutine plain_by_multifold(c, sense, ops, a, b, level, upper)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      integer, intent(in) :: sense, level
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :), b(:, :, :)
      logical, intent(in), optional :: upper

      call choose_kernel(c, sense, ops, a, [shape(a), 1], b, shape(b), level, upper)
   end subroutine plain_by_multifold

   subroutine multifold_by_plain(c, sense, ops, a, b, level, upper)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      integer, intent(in) :: sense, level
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :, :), b(:, :)
      logical, intent(in), optional :: upper

      call choose_kernel(c, sense, ops, a, shape(a), b, [shape(b), 1], level, upper)
   end subroutine multifold_by_plain

   subroutine both_multifold(c, sense, ops, a, b, level, upper)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      integer, intent(in) :: sense, level
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      logical, intent(in), optional :: upper

      call choose_kernel(c, sense, ops, a, shape(a), b, shape(b), level, upper)
   end subroutine both_multifold

   !> `add_product` for factors of any number of limbs: by gemm, term by term, or in slices.
   subroutine choose_kernel(c, sense, ops, a, a_shape, b, b_shape, level, upper)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      integer, intent(in) :: sense, a_shape(3), b_shape(3), level
      character(2), intent(in) :: ops
      real(dp), intent(in) :: a(a_shape(1), a_shape(2), a_shape(3))
      real(dp), intent(in) :: b(b_shape(1), b_shape(2), b_shape(3))
      logical, intent(in), optional :: upper
      procedure(multiply), pointer :: kernel
      logical :: triangle

      if (size(c) == 0 .or. size(a) == 0) return
      triangle = .false.
      if (present(upper)) triangle = upper
      kernel => multiply
      if (triangle) kernel => multiply_upper
      if (level == plain) then
         call kernel(ops, a(:, :, 1), b(:, :, 1), c(:, :, 1), real(sense, dp), 1.0_dp)
      else if (term_by_term()) then
         call add_exact_products(size(c, 1), size(c, 2), a_shape(merge(2, 1, ops(1:1) == "N")), &
                                 real(sense, dp), a, layout(ops(1:1), a_shape), b, &
                                 layout(ops(2:2), b_shape), merge(1, 0, triangle), c)
      else
         call add_sliced(c, real(sense, dp), ops, a, b, level, kernel)
         call normalize(size(c, 1)*size(c, 2), size(c, 3), c)
      end if

   contains

      !> Where it is promised, or faster: for small, thin and sparse factors.
      logical function term_by_term()
         real(dp) :: sliced

         term_by_term = size(c, 3) == 2
         if (.not. term_by_term) return
         associate (order => max(a_shape(1), a_shape(2), b_shape(1), b_shape(2)), &
                    b_size => real(b_shape(1)*b_shape(2), dp))
            if (order <= one_slice_above) return
            if (is_termwise(order, 2) .and. level >= finest_level(order, 2)) return
            sliced = (level + 1)*(level + 2)/2*(size(c, 1)*b_size + call_cost) &
                     + (level + 1)*slicing_cost*(a_shape(1)*a_shape(2) + b_size + size(c)/2)
         end associate
         term_by_term = term_cost*size(c, 1)*count(b(:, :, 1) /= 0) <= sliced
      end function term_by_term
   end subroutine choose_kernel

   !> Slices are so short that gemm multiplies and adds those of one size without error, and what
   !> they leave is so small that its rounding hardly counts. To save memory they are cut for a
   !> panel of the inner index at a time.
   subroutine add_sliced(c, sense, ops, a, b, slices, kernel)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      real(dp), intent(in) :: sense
      character(2), intent(in) :: ops
      real(dp), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      integer, intent(in) :: slices
      procedure(multiply) :: kernel
      real(dp), allocatable :: left(:, :, :), right(:, :, :), sums(:, :, :), a_grid(:), b_grid(:)
      integer :: inner, bits, panels, panel, span(2), i, j
      logical :: in_a(slices + 1), in_b(slices)

      associate (a_rows => ops(1:1) == "N", b_rows => ops(2:2) == "T", limbs => size(c, 3))
         inner = size(a, merge(2, 1, a_rows))
         bits = slice_bits(inner, slices)
         a_grid = anchors(a(:, :, 1), a_rows, bits)
         b_grid = anchors(b(:, :, 1), b_rows, bits)
         allocate (sums(size(c, 1), size(c, 2), slices + merge(0, 1, limbs == 2)), source=0.0_dp)
         panels = max(1, min(most_panels, inner/thinnest_panel))
         do panel = 1, panels
            span = [(panel - 1)*inner/panels + 1, panel*inner/panels]
            call cut_panel(a, a_rows, span, a_grid, bits, slices, left)
            call cut_panel(b, b_rows, span, b_grid, bits, slices, right)
            ! A factor of one limb has nothing in the later slices of a wide product.
            in_a = [(any(left(:, :, i) /= 0), i=1, slices + 1)]
            in_b = [(any(right(:, :, j) /= 0), j=1, slices)]
            do i = 1, slices + 1
               do j = 1, slices + 1 - i
                  if (.not. (in_a(i) .and. in_b(j))) cycle
                  call kernel(ops, left(:, :, i), right(:, :, j), sums(:, :, i + j - 1), sense, &
                              1.0_dp)
               end do
            end do
            ! Each part of A meets all of B that it has not met yet.
            do i = 1, slices + 1
               if (i > 1) right(:, :, slices + 1) = right(:, :, slices + 1) &
                                                    + right(:, :, slices + 2 - i)
               if (.not. in_a(i)) cycle
               if (limbs == 2) then
                  call kernel(ops, left(:, :, i), right(:, :, slices + 1), c(:, :, 2), sense, &
                              1.0_dp)
               else
                  call kernel(ops, left(:, :, i), right(:, :, slices + 1), sums(:, :, slices + 1), &
                              sense, 1.0_dp)
               end if
            end do
         end do
         do i = 1, size(sums, 3)
            call deposit(size(c, 1)*size(c, 2), limbs, c, sums(:, :, i))
         end do
      end associate
   end subroutine add_sliced

   !> For each row, or each column, the number whose last place is that of the first slice.
   function anchors(a, by_rows, bits) result(anchor)
      real(dp), intent(in), contiguous :: a(:, :)
      logical, intent(in) :: by_rows
      integer, intent(in) :: bits
      real(dp) :: anchor(size(a, merge(1, 2, by_rows))), largest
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
      anchor = scale(0.75_dp, digits(a) - bits)*power_above(anchor)
   end function anchors

   !> The slices of a `span` of columns, or of rows, of A, and in a last plane the rest.
   subroutine cut_panel(a, by_rows, span, anchor, bits, slices, parts)
      real(dp), intent(in), contiguous :: a(:, :, :), anchor(:)
      logical, intent(in) :: by_rows
      integer, intent(in) :: span(2), bits, slices
      real(dp), allocatable, intent(out) :: parts(:, :, :)
      real(dp), allocatable :: left(:, :), grid(:)
      real(dp) :: finer
      integer :: first(2), last(2), j, slice

      first = merge([1, span(1)], [span(1), 1], by_rows)
      last = merge([size(a, 1), span(2)], [span(2), size(a, 2)], by_rows)
      allocate (parts(last(1) - first(1) + 1, last(2) - first(2) + 1, slices + 1))
      allocate (left(size(parts, 1), size(a, 3)), grid(size(parts, 1)))
      finer = 0.5_dp**bits
      do j = 1, size(parts, 2)
         left(:, :) = a(first(1):last(1), first(2) + j - 1, :)
         if (by_rows) grid(:) = anchor
         if (.not. by_rows) grid(:) = anchor(j)
         do slice = 1, slices
            ! Adding and subtracting an anchor rounds to a multiple of its last place.
            parts(:, j, slice) = (left(:, 1) + grid) - grid
            left(:, 1) = left(:, 1) - parts(:, j, slice)
            grid(:) = finer*grid
            ! Later limbs are beyond the reach of the slices that are still to come.
            call carry_up(size(left, 1), min(size(left, 2), 3 + (slices - slice)*bits/digits(a)), &
                          left)
         end do
         parts(:, j, slices + 1) = left(:, 1)
      end do
   end subroutine cut_panel

   !> The least power of two that is not below x >= 0 (Rump's method).
   elemental real(dp) function power_above(x)
      real(dp), intent(in) :: x
      real(dp) :: lifted

      lifted = x*(2/epsilon(x))
      power_above = max(x, abs((lifted + x) - lifted))
   end function power_above

   !> Slices after the first are half as large, so those of one size add up to (level + 2)/4 times
   !> the product of the first two.
   pure integer function slice_bits(inner, level)
      integer, intent(in) :: inner, level

      slice_bits = (digits(1.0_dp) - (bit_size(inner) - leadz(max(1, inner)*((level + 5)/4) - 1)))/2
   end function slice_bits
end module products
