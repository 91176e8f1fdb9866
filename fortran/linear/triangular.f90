!> The triangular stage of Bartels-Stewart, recursive so that its work is in matrix products
!> (Jonsson and Kagstrom, 2002).
module triangular_dp
   use backend_dp, only: wp, gemm
   implicit none
   private
   public :: solve_triangular

contains

   !> Overwrites C with the Y of L1 Y R1' + sense L2 Y R2' = C. An absent factor is the identity;
   !> the others are upper quasi-triangular, with 2x2 blocks only in L1 and where `column_pairs`
   !> marks their first row. `singular` is set if a vanishing pivot had to be replaced.
   subroutine solve_triangular(m, n, l1, r1, sense, l2, r2, column_pairs, symmetric, c, singular)
      integer, intent(in) :: m, n
      real(wp), intent(in) :: l1(m, m), sense
      real(wp), intent(in), optional :: l2(m, m), r1(n, n), r2(n, n)
      logical, intent(in) :: column_pairs(n), symmetric
      real(wp), intent(inout) :: c(m, n)
      logical, intent(inout) :: singular
      real(wp), allocatable :: work(:)
      logical :: row_pairs(m), is_sylvester
      integer :: i

      row_pairs = [(l1(i + 1, i) /= 0, i=1, m - 1), .false.]
      is_sylvester = present(r2) .and. sense == 1 .and. .not. (present(r1) .or. present(l2))
      if (present(r1) .or. (present(l2) .and. present(r2))) allocate (work(m*n))
      if (symmetric) then
         call solve_symmetric([1, n])
      else
         call solve_block([1, m], [1, n])
      end if

   contains

      !> Ranges are pairs [first, last].
      recursive subroutine solve_block(rows, columns)
         integer, intent(in) :: rows(2), columns(2)
         integer :: early(2), late(2)
         logical :: one_row, one_column

         one_row = is_one_block(rows, row_pairs)
         one_column = is_one_block(columns, column_pairs)
         if (one_row .and. one_column) then
            call solve_kronecker(rows, columns)
         else if (one_column .or. (.not. one_row .and. extent(rows) >= extent(columns))) then
            call halve(rows, row_pairs, early, late)
            call solve_block(late, columns)
            call eliminate(early, columns, late, columns)
            call solve_block(early, columns)
         else
            call halve(columns, column_pairs, early, late)
            call solve_block(rows, late)
            call eliminate(rows, early, rows, late)
            call solve_block(rows, early)
         end if
      end subroutine solve_block

      recursive subroutine solve_symmetric(both)
         integer, intent(in) :: both(2)
         integer :: early(2), late(2), k

         if (is_one_block(both, row_pairs)) then
            call solve_kronecker(both, both)
            c(both(1), both(2)) = c(both(1), both(2))/2 + c(both(2), both(1))/2
            c(both(2), both(1)) = c(both(1), both(2))
            return
         end if
         call halve(both, row_pairs, early, late)
         call solve_symmetric(late)
         call eliminate(early, late, late, late)
         call solve_block(early, late)
         do k = early(1), early(2)
            c(late(1):late(2), k) = c(k, late(1):late(2))
         end do
         call eliminate(early, early, early, late)
         call eliminate(early, early, late, early)
         call eliminate(early, early, late, late)
         call solve_symmetric(early)
      end subroutine solve_symmetric

      !> Takes the solved block Y(k, l) out of the equations of block (i, j).
      subroutine eliminate(i, j, k, l)
         integer, intent(in) :: i(2), j(2), k(2), l(2)

         call subtract_term(1.0_wp, l1, r1, i, j, k, l)
         call subtract_term(sense, l2, r2, i, j, k, l)
      end subroutine eliminate

      !> C(i, j) = C(i, j) - factor left(i, k) Y(k, l) right(j, l)'.
      subroutine subtract_term(factor, left, right, i, j, k, l)
         real(wp), intent(in) :: factor
         real(wp), intent(in), optional :: left(m, m), right(n, n)
         integer, intent(in) :: i(2), j(2), k(2), l(2)

         if (.not. present(left) .and. i(1) /= k(1)) return
         if (.not. present(right) .and. j(1) /= l(1)) return
         if (.not. present(right)) then
            call update("N", extent(i), extent(j), extent(k), -factor, left(i(1), k(1)), m, &
                        c(k(1), l(1)), m, c(i(1), j(1)), m)
         else if (.not. present(left)) then
            call update("T", extent(i), extent(j), extent(l), -factor, c(k(1), l(1)), m, &
                        right(j(1), l(1)), n, c(i(1), j(1)), m)
         else
            work(:extent(i)*extent(l)) = 0
            call update("N", extent(i), extent(l), extent(k), 1.0_wp, left(i(1), k(1)), m, &
                        c(k(1), l(1)), m, work, extent(i))
            call update("T", extent(i), extent(j), extent(l), -factor, work, extent(i), &
                        right(j(1), l(1)), n, c(i(1), j(1)), m)
         end if
      end subroutine subtract_term

      !> The at most four equations of one pair of diagonal blocks.
      subroutine solve_kronecker(rows, columns)
         integer, intent(in) :: rows(2), columns(2)
         real(wp) :: system(4, 5), first, second, terms
         integer :: order, equation, unknown, i, j, k, l
         logical :: done

         order = extent(rows)*extent(columns)
         if (order == 4 .and. is_sylvester) then
            call solve_two_by_two(l1(rows(1):rows(2), rows(1):rows(2)), &
                                  r2(columns(1):columns(2), columns(1):columns(2)), &
                                  c(rows(1):rows(2), columns(1):columns(2)), done)
            if (done) return
         end if
         terms = 0
         equation = 0
         do j = columns(1), columns(2)
            do i = rows(1), rows(2)
               equation = equation + 1
               unknown = 0
               do l = columns(1), columns(2)
                  do k = rows(1), rows(2)
                     unknown = unknown + 1
                     first = l1(i, k)*entry(r1, n, j, l)
                     second = sense*entry(l2, m, i, k)*entry(r2, n, j, l)
                     system(equation, unknown) = first + second
                     if (unknown == equation) terms = max(terms, abs(first), abs(second))
                  end do
               end do
               system(equation, 5) = c(i, j)
            end do
         end do
         call eliminate_small(order, system, terms, singular)
         do j = 0, extent(columns) - 1
            do i = 0, extent(rows) - 1
               c(rows(1) + i, columns(1) + j) = system(1 + i + j*extent(rows), 5)
            end do
         end do
      end subroutine solve_kronecker
   end subroutine solve_triangular

   !> Overwrites C with the Y of AY + YB' = C. By Cayley-Hamilton, MY = AC + C adj(B)' with
   !> M = A^2 + trace(B) A + det(B) I. Declines if M or its determinant has cancelled.
   pure subroutine solve_two_by_two(a, b, c, done)
      real(wp), intent(in) :: a(:, :), b(:, :)
      real(wp), intent(inout) :: c(:, :)
      logical, intent(out) :: done
      real(wp) :: slope, level, terms, m11, m12, m21, m22, det, right(2, 2)

      slope = (a(1, 1) + a(2, 2)) + (b(1, 1) + b(2, 2))
      level = (b(1, 1)*b(2, 2) - b(1, 2)*b(2, 1)) - (a(1, 1)*a(2, 2) - a(1, 2)*a(2, 1))
      m11 = slope*a(1, 1) + level
      m12 = slope*a(1, 2)
      m21 = slope*a(2, 1)
      m22 = slope*a(2, 2) + level
      det = m11*m22 - m12*m21
      terms = (a(1, 1)**2 + a(1, 2)**2 + a(2, 1)**2 + a(2, 2)**2) &
              + (b(1, 1)**2 + b(1, 2)**2 + b(2, 1)**2 + b(2, 2)**2)
      done = abs(det) > terms**2/64 .and. terms > 1e-8_wp .and. terms < 1e8_wp
      if (.not. done) return
      right(:, 1) = a(:, 1)*c(1, 1) + a(:, 2)*c(2, 1) + c(:, 1)*b(2, 2) - c(:, 2)*b(1, 2)
      right(:, 2) = a(:, 1)*c(1, 2) + a(:, 2)*c(2, 2) - c(:, 1)*b(2, 1) + c(:, 2)*b(1, 1)
      c(1, :) = (m22*right(1, :) - m12*right(2, :))*(1/det)
      c(2, :) = (m11*right(2, :) - m21*right(1, :))*(1/det)
   end subroutine solve_two_by_two

   !> Gaussian elimination; the solution replaces the right-hand side in the last column.
   pure subroutine eliminate_small(order, system, terms, singular)
      integer, intent(in) :: order
      real(wp), intent(inout) :: system(4, 5)
      real(wp), intent(in) :: terms
      logical, intent(inout) :: singular
      real(wp) :: held(5)
      integer :: i, k, best

      do k = 1, order
         best = k
         do i = k + 1, order
            if (abs(system(i, k)) > abs(system(best, k))) best = i
         end do
         held(:order) = system(best, :order)
         held(5) = system(best, 5)
         system(best, :) = system(k, :)
         if (held(k) == 0) then
            singular = .true.
            held(k) = epsilon(terms)*merge(terms, 1.0_wp, terms > 0)
         end if
         held(k) = 1/held(k)
         system(k, :order) = held(:order)
         system(k, 5) = held(5)
         do i = k + 1, order
            system(i, k) = system(i, k)*held(k)
            system(i, k + 1:order) = system(i, k + 1:order) - system(i, k)*held(k + 1:order)
            system(i, 5) = system(i, 5) - system(i, k)*held(5)
         end do
      end do
      do k = order, 1, -1
         system(k, 5) = system(k, 5)*system(k, k)
         system(:k - 1, 5) = system(:k - 1, 5) - system(k, 5)*system(:k - 1, k)
      end do
   end subroutine eliminate_small

   !> C = C + alpha A op(B). Most calls are too small to be worth a call to BLAS.
   subroutine update(op, m, n, k, alpha, a, lda, b, ldb, c, ldc)
      character(1), intent(in) :: op
      integer, intent(in) :: m, n, k, lda, ldb, ldc
      real(wp), intent(in) :: alpha, a(lda, *), b(ldb, *)
      real(wp), intent(inout) :: c(ldc, *)
      real(wp) :: factor
      integer :: j, l

      if (max(m, n, k) > 3) then
         call gemm("N", op, m, n, k, alpha, a, lda, b, ldb, 1.0_wp, c, ldc)
         return
      end if
      do j = 1, n
         do l = 1, k
            factor = alpha*b(merge(l, j, op == "N"), merge(j, l, op == "N"))
            c(1, j) = c(1, j) + factor*a(1, l)
            if (m > 1) c(2, j) = c(2, j) + factor*a(2, l)
            if (m > 2) c(3, j) = c(3, j) + factor*a(3, l)
         end do
      end do
   end subroutine update

   pure real(wp) function entry(factor, n, i, j)
      integer, intent(in) :: n, i, j
      real(wp), intent(in), optional :: factor(n, n)

      entry = merge(1, 0, i == j)
      if (present(factor)) entry = factor(i, j)
   end function entry

   pure subroutine halve(whole, pairs, early, late)
      integer, intent(in) :: whole(2)
      logical, intent(in) :: pairs(*)
      integer, intent(out) :: early(2), late(2)
      integer :: middle

      middle = whole(1) + extent(whole)/2 - 1
      if (pairs(middle)) middle = middle + 1
      early = [whole(1), middle]
      late = [middle + 1, whole(2)]
   end subroutine halve

   pure logical function is_one_block(span, pairs)
      integer, intent(in) :: span(2)
      logical, intent(in) :: pairs(*)

      is_one_block = extent(span) == merge(2, 1, pairs(span(1)))
   end function is_one_block

   pure integer function extent(span)
      integer, intent(in) :: span(2)

      extent = span(2) - span(1) + 1
   end function extent
end module triangular_dp
