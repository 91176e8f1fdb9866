!> QRSTEP and SPLIT, the two moves of HQR3 (Stewart, 1976).
!>
!> Each applies a similarity to H and accumulates it in V, which may have no rows.
module eispack_qr_step
   use eispack_reflectors, only: make_reflector, reflect_columns, reflect_rows
   use kinds, only: dp
   implicit none
   private
   public :: qrstep, repeat_step, shifted_column, split, block_eigenvalues, block_size, rotate

contains

   !> A multiple of the first column of (H - s1)(H - s2), where s1 and s2 are the eigenvalues of
   !> the 2x2 matrix `shifts` and H is the leading 3x2 part of a Hessenberg matrix.
   pure function shifted_column(h, shifts) result(column)
      real(dp), intent(in) :: h(:, :), shifts(:, :)
      real(dp) :: column(3), factor, g(3, 2), s(2, 2)

      g = h(:3, :2)
      s = shifts(:2, :2)
      factor = 1/max(abs(g(1, 1)), abs(g(2, 1)), abs(g(1, 2)), abs(g(2, 2)), abs(g(3, 2)), &
                     abs(s(1, 1)), abs(s(2, 1)), abs(s(1, 2)), abs(s(2, 2)), tiny(factor))
      column(1) = (factor*(g(1, 1) - s(1, 1)))*(factor*(g(1, 1) - s(2, 2))) &
                  - (factor*s(1, 2))*(factor*s(2, 1)) + (factor*g(1, 2))*(factor*g(2, 1))
      column(2) = (factor*g(2, 1))*(factor*((g(1, 1) - s(1, 1)) + (g(2, 2) - s(2, 2))))
      column(3) = (factor*g(2, 1))*(factor*g(3, 2))
   end function shifted_column

   !> One implicit double-shift step of Francis on rows first..last, at least three of them:
   !> a reflector along `column` raises a bulge, and the following ones chase it off the end.
   !> If the reflectors are `kept`, as [tau, u(2), u(3)], only that diagonal block of H is updated,
   !> which is enough for its eigenvalues.
   pure subroutine qrstep(h, v, first, last, column, kept)
      real(dp), intent(inout), contiguous :: h(:, :), v(:, :)
      integer, intent(in) :: first, last
      real(dp), intent(in) :: column(3)
      real(dp), intent(out), optional :: kept(3, first:last - 1)
      real(dp) :: u(3), tau, image, along
      integer :: k, third, j

      u = column
      do k = first, last - 1
         ! The last reflector has two entries, and a zero for its third.
         third = min(k + 2, last)
         if (k > first) u = [h(k, k - 1), h(k + 1, k - 1), merge(h(third, k - 1), 0.0_dp, k &
                                                                 + 1 < last)]
         call make_reflector(3, u, tau, image)
         if (k > first) then
            h(k, k - 1) = image
            h(k + 1, k - 1) = 0
            h(third, k - 1) = 0
         end if
         do j = k, merge(last, size(h, 2), present(kept))
            along = tau*(h(k, j) + u(2)*h(k + 1, j) + u(3)*h(third, j))
            h(third, j) = h(third, j) - along*u(3)
            h(k + 1, j) = h(k + 1, j) - along*u(2)
            h(k, j) = h(k, j) - along
         end do
         call reflect_three(h, merge(first, 1, present(kept)), min(k + 3, last), k, third, &
                            tau, u(2), u(3))
         call reflect_three(v, 1, size(v, 1), k, third, tau, u(2), u(3))
         if (present(kept)) kept(:, k) = [tau, u(2), u(3)]
      end do
   end subroutine qrstep

   !> Applies the `kept` reflectors of such a step to the rows from..to of A, from the right.
   pure subroutine repeat_step(a, from, to, first, last, kept)
      real(dp), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: from, to, first, last
      real(dp), intent(in) :: kept(3, first:last - 1)
      integer :: k

      if (from > to) return
      do k = first, last - 1
         call reflect_three(a, from, to, k, min(k + 2, last), kept(1, k), kept(2, k), kept(3, k))
      end do
   end subroutine repeat_step

   !> One reflector, on the columns k, k + 1 and `third`.
   pure subroutine reflect_three(a, from, to, k, third, tau, u2, u3)
      real(dp), intent(inout), contiguous :: a(:, :)
      integer, value :: from, to, k, third
      real(dp), value :: tau, u2, u3
      real(dp) :: along, second
      integer :: i

      !$omp simd private(along, second)
      do i = from, to
         along = tau*(a(i, k) + u2*a(i, k + 1) + u3*a(i, third))
         second = a(i, k + 1) - along*u2
         a(i, third) = a(i, third) - along*u3
         a(i, k + 1) = second
         a(i, k) = a(i, k) - along
      end do
   end subroutine reflect_three

   !> Makes the 2x2 block at row k triangular if its eigenvalues are real.
   pure subroutine split(h, v, k)
      real(dp), intent(inout) :: h(:, :), v(:, :)
      integer, intent(in) :: k
      real(dp) :: half_gap, root
      logical :: real_pair

      if (h(k + 1, k) == 0) return
      call discriminant(h(k:k + 1, k:k + 1), half_gap, root, real_pair)
      if (.not. real_pair) return
      ! An eigenvector, of the root whose formula adds like signs.
      call rotate(h, v, k, [half_gap + sign(root, half_gap), h(k + 1, k)])
   end subroutine split

   !> Turns rows and columns k and k + 1 so that `eigenvector`, of their block, comes first.
   pure subroutine rotate(h, v, k, eigenvector)
      real(dp), intent(inout) :: h(:, :), v(:, :)
      integer, intent(in) :: k
      real(dp), intent(in) :: eigenvector(2)
      real(dp) :: u(2), tau, image

      u = eigenvector
      call make_reflector(2, u, tau, image)
      call reflect_rows(u, tau, h(k:k + 1, k:))
      call reflect_columns(u, tau, h(:k + 1, k:k + 1))
      call reflect_columns(u, tau, v(:, k:k + 1))
      h(k + 1, k) = 0
   end subroutine rotate

   !> The eigenvalues of a 1x1 or 2x2 block; of a complex pair, the upper one first.
   pure function block_eigenvalues(b) result(values)
      real(dp), intent(in) :: b(:, :)
      complex(dp) :: values(size(b, 1))
      real(dp) :: half_gap, root
      logical :: real_pair

      values = b(1, 1)
      if (size(b, 1) == 1) return
      call discriminant(b, half_gap, root, real_pair)
      values = cmplx(b(2, 2) + half_gap, [root, -root], dp)
      if (.not. real_pair) return
      ! The second comes from their product, so that a small one does not cancel.
      root = half_gap + sign(root, half_gap)
      values = b(2, 2)
      if (root /= 0) values = [b(2, 2) + root, b(2, 2) - (b(1, 2)/root)*b(2, 1)]
   end function block_eigenvalues

   !> The order of the diagonal block of the quasi-triangular T that starts at row k.
   pure integer function block_size(t, k)
      real(dp), intent(in) :: t(:, :)
      integer, intent(in) :: k

      block_size = 1
      if (k < size(t, 1)) block_size = merge(2, 1, t(k + 1, k) /= 0)
   end function block_size

   !> The eigenvalues of B are B(2, 2) + half_gap +- root, with root times i unless `real_pair`.
   pure subroutine discriminant(b, half_gap, root, real_pair)
      real(dp), intent(in) :: b(:, :)
      real(dp), intent(out) :: half_gap, root
      logical, intent(out) :: real_pair
      real(dp) :: coupling

      half_gap = b(1, 1)/2 - b(2, 2)/2
      coupling = sqrt(abs(b(1, 2)))*sqrt(abs(b(2, 1)))
      real_pair = (b(1, 2) > 0 .eqv. b(2, 1) > 0) .or. abs(half_gap) >= coupling
      if (b(1, 2) > 0 .eqv. b(2, 1) > 0) then
         root = hypot(half_gap, coupling)
      else
         root = sqrt(abs(abs(half_gap) - coupling))*sqrt(abs(half_gap) + coupling)
      end if
   end subroutine discriminant
end module eispack_qr_step
