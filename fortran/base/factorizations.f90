!> Small conveniences over LAPACK's orthogonal and symmetric factorizations.
module factorizations
   use dense_dp, only: all_finite
   use kinds, only: dp
   use lapack, only: dgehrd, dgeqrf, dorghr, dsyev, workspace
   implicit none
   private
   public :: triangular_factor, semidefinite_factor, is_semidefinite
   public :: reduce_to_hessenberg, clear_below_subdiagonal

contains

   !> The R of A = QR, with min(rows, columns) rows, so that R'R = A'A.
   function triangular_factor(a) result(r)
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable :: r(:, :), qr(:, :)
      real(dp) :: tau(size(a, 2)), work(workspace(size(a, 2)))
      integer :: j, info

      qr = a
      if (size(a) > 0) then
         call dgeqrf(size(a, 1), size(a, 2), qr, size(a, 1), tau, work, size(work), info)
      end if
      r = qr(:minval(shape(a)), :)
      do j = 1, size(r, 2)
         r(j + 1:, j) = 0
      end do
   end function triangular_factor

   !> F with F'F = A, one row per positive eigenvalue. Not `ok` if the symmetric A is indefinite
   !> by more than rounding explains.
   subroutine semidefinite_factor(a, f, ok)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), allocatable, intent(out) :: f(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: v(:, :)
      real(dp) :: w(size(a, 1)), work(workspace(size(a, 1)))
      integer :: n, i, info

      n = size(a, 1)
      ok = all_finite(a)
      if (.not. ok) return
      v = a
      call dsyev("V", "U", n, v, n, w, work, size(work), info)
      ok = info == 0 .and. w(1) >= -1000*n*epsilon(w)*w(n)
      allocate (f(count(w > 0), n))
      do i = 1, size(f, 1)
         f(i, :) = sqrt(w(n + 1 - i))*v(:, n + 1 - i)
      end do
   end subroutine semidefinite_factor

   logical function is_semidefinite(a)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), allocatable :: f(:, :)

      call semidefinite_factor(a, f, is_semidefinite)
   end function is_semidefinite

   !> A = U'AU, upper Hessenberg, for an A that is triangular outside rows low..high.
   subroutine reduce_to_hessenberg(a, low, high, u)
      real(dp), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: low, high
      real(dp), intent(out), contiguous, optional :: u(:, :)
      real(dp) :: tau(size(a, 1)), work(workspace(size(a, 1)))
      integer :: n, info

      n = size(a, 1)
      call dgehrd(n, low, high, a, n, tau, work, size(work), info)
      if (present(u)) then
         u = a
         call dorghr(n, low, high, u, n, tau, work, size(work), info)
      end if
      call clear_below_subdiagonal(a)
   end subroutine reduce_to_hessenberg

   pure subroutine clear_below_subdiagonal(a)
      real(dp), intent(inout) :: a(:, :)
      integer :: j

      do j = 1, size(a, 2) - 2
         a(j + 2:, j) = 0
      end do
   end subroutine clear_below_subdiagonal
end module factorizations
