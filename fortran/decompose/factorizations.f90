!> Small conveniences over LAPACK's orthogonal and symmetric factorizations.
module factorizations
   use dense_dp, only: all_finite, transposed
   use kinds, only: dp
   use lapack, only: dgeqrf, dgetrf, dgetrs, dpotrf, dsyev, dtrsen, zgeqrf
   use tuning, only: workspace
   implicit none
   private
   public :: has_dominant_diagonal
   public :: triangular_factor, complex_triangular_factor, semidefinite_factor
   public :: solve_from_the_right, take_cholesky_factor, turn, reorder_schur

contains

   !> The R of A = QR, with min(rows, columns) rows and a diagonal >= 0, so that R'R = A'A.
   function triangular_factor(a) result(r)
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable :: r(:, :), qr(:, :), signs(:)
      real(dp) :: tau(size(a, 2)), work(workspace(size(a, 2)))
      integer :: j, info

      qr = a
      if (size(a) > 0) then
         call dgeqrf(size(a, 1), size(a, 2), qr, size(a, 1), tau, work, size(work), info)
      end if
      r = qr(:minval(shape(a)), :)
      signs = [(sign(1.0_dp, r(j, j)), j=1, size(r, 1))]
      do j = 1, size(r, 2)
         r(:, j) = r(:, j)*signs
         r(j + 1:, j) = 0
      end do
   end function triangular_factor

   !> The same for an A with no fewer rows than columns.
   function complex_triangular_factor(a) result(r)
      complex(dp), intent(in) :: a(:, :)
      complex(dp), allocatable :: r(:, :), qr(:, :)
      complex(dp) :: tau(size(a, 2)), work(workspace(size(a, 2)))
      integer :: i, info

      qr = a
      call zgeqrf(size(a, 1), size(a, 2), qr, size(a, 1), tau, work, size(work), info)
      allocate (r(size(a, 2), size(a, 2)), source=(0.0_dp, 0.0_dp))
      do i = 1, size(r, 1)
         r(i, i:) = sign(1.0_dp, qr(i, i)%re)*qr(i, i:)
      end do
   end function complex_triangular_factor

   !> F with F'F = A, one row per positive eigenvalue. Not `ok` if the symmetric A is indefinite
   !> by more than rounding explains.
   subroutine semidefinite_factor(a, f, ok)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), allocatable, intent(out) :: f(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: v(:, :)
      real(dp) :: w(size(a, 1)), work(workspace(size(a, 1)))
      ! An eigenvalue this many roundings below zero is still taken for zero.
      integer, parameter :: roundings = 1000
      integer :: n, i, info

      n = size(a, 1)
      ok = all_finite(a)
      if (n == 0) allocate (f(0, 0))
      if (n == 0 .or. .not. ok) return
      v = a
      call dsyev("V", "U", n, v, n, w, work, size(work), info)
      ok = info == 0 .and. w(1) >= -roundings*n*epsilon(w)*w(n)
      allocate (f(count(w > 0), n))
      do i = 1, size(f, 1)
         f(i, :) = sqrt(w(n + 1 - i))*v(:, n + 1 - i)
      end do
   end subroutine semidefinite_factor

   !> Overwrites A with the upper triangular R of A = R'R. Not `ok` unless A is positive definite.
   subroutine take_cholesky_factor(a, ok)
      real(dp), intent(inout), contiguous :: a(:, :)
      logical, intent(out) :: ok
      integer :: j, info

      ok = all_finite(a)
      if (size(a) == 0 .or. .not. ok) return
      call dpotrf("U", size(a, 1), a, size(a, 1), info)
      ok = info == 0
      do j = 1, size(a, 1)
         a(j + 1:, j) = 0
      end do
   end subroutine take_cholesky_factor

   !> B = B A^-1, for a symmetric A that is overwritten.
   subroutine solve_from_the_right(a, b, ok)
      real(dp), intent(inout), contiguous :: a(:, :), b(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: flipped(:, :)
      integer :: pivots(size(a, 1)), n, info

      n = size(a, 1)
      ok = all_finite(a)
      if (size(b) == 0 .or. .not. ok) return
      call dgetrf(n, n, a, n, pivots, info)
      ok = info == 0
      if (.not. ok) return
      flipped = transposed(b)
      call dgetrs("N", n, size(b, 1), a, n, pivots, flipped, n, info)
      b = transposed(flipped)
   end subroutine solve_from_the_right

   !> Whether no column of the symmetric A outweighs its diagonal entry. A is then semidefinite.
   pure logical function has_dominant_diagonal(a) result(has)
      real(dp), intent(in), contiguous :: a(:, :)
      integer :: j

      has = .true.
      do j = 1, size(a, 2)
         has = has .and. sum(abs(a(:, j))) <= 2*a(j, j)
      end do
   end function has_dominant_diagonal

   !> Moves the `chosen` eigenvalues of the real Schur form T into its `leading` rows, and U
   !> accumulates the similarity. Not `ok` if two of them are too close to be exchanged.
   subroutine reorder_schur(t, u, chosen, leading, ok, values)
      real(dp), intent(inout), contiguous :: t(:, :), u(:, :)
      logical, intent(in) :: chosen(:)
      integer, intent(out) :: leading
      logical, intent(out) :: ok
      complex(dp), intent(out), optional :: values(:)
      real(dp) :: re(size(t, 1)), im(size(t, 1)), work(size(t, 1)), unused(2)
      integer :: n, iwork(1), info

      n = size(t, 1)
      call dtrsen("N", "V", chosen, n, t, n, u, n, re, im, leading, unused(1), unused(2), work, n, &
                  iwork, 1, info)
      ok = info == 0
      if (present(values)) values = cmplx(re, im, dp)
   end subroutine reorder_schur

   !> A plane rotation.
   elemental subroutine turn(first, second, cosine, sine)
      real(dp), intent(inout) :: first, second
      real(dp), intent(in) :: cosine, sine
      real(dp) :: old

      old = first
      first = cosine*old + sine*second
      second = cosine*second - sine*old
   end subroutine turn
end module factorizations
