!> The real Schur form of [Re, -Im; Im, Re], from the complex one, at half the cost. It also keeps
!> the eigenvalues of the complex matrix apart from their conjugates.
module complex_schur
   use, intrinsic :: iso_c_binding, only: c_null_funptr
   use kinds, only: dp
   use lapack, only: zgebak, zgebal, zgehrd, zgges, zhseqr, zunghr
   use tuning, only: workspace
   implicit none
   private
   public :: triangularize_complex, decompose_embedded, embedding, complex_of

contains

   !> The parts of a `schur_form`. S and T come in as the embedded matrices, and go out with the
   !> real and imaginary part of each coordinate side by side.
   subroutine decompose_embedded(s, t, vectors, job, left, right, values, noise, ok)
      real(dp), intent(inout), allocatable :: s(:, :), t(:, :)
      logical, intent(in) :: vectors
      character(1), intent(in) :: job
      real(dp), intent(out), allocatable :: left(:, :), right(:, :)
      complex(dp), intent(out) :: values(:)
      real(dp), intent(out) :: noise(:)
      logical, intent(out) :: ok
      complex(dp), allocatable :: a(:, :), e(:, :), q(:, :), z(:, :)
      complex(dp) :: own(size(values)/2)
      integer :: n, interleaved(size(values)), i

      n = size(own)
      a = complex_of(s)
      allocate (q(n, merge(n, 1, vectors)), z(n, merge(n, 1, vectors)))
      if (allocated(t)) then
         e = complex_of(t)
         call triangularize_pencil(n, a, e, vectors, q, z, own, noise(1::2), ok)
      else
         call triangularize_complex(n, a, vectors, job, q, z, own, noise(1::2), ok)
      end if
      values(1::2) = own
      values(2::2) = conjg(own)
      noise(2::2) = noise(1::2)
      if (.not. vectors) return
      interleaved = [([i, n + i], i=1, n)]
      s(:, :) = permuted(embedding(a), interleaved)
      if (allocated(t)) t(:, :) = permuted(embedding(e), interleaved)
      left = permuted(embedding(q), [(i, i=1, 2*n)])
      right = permuted(embedding(z), [(i, i=1, 2*n)])

   contains

      pure function permuted(matrix, rows)
         real(dp), intent(in) :: matrix(:, :)
         integer, intent(in) :: rows(:)
         real(dp), allocatable :: permuted(:, :)

         permuted = matrix(rows, interleaved)
      end function permuted
   end subroutine decompose_embedded

   !> A = Q'AZ, where Q' is the inverse of Z. `job` is that of LAPACK's balancing.
   subroutine triangularize_complex(n, a, vectors, job, q, z, values, noise, ok)
      integer, intent(in) :: n
      complex(dp), intent(inout) :: a(n, n)
      logical, intent(in) :: vectors
      character(1), intent(in) :: job
      complex(dp), intent(out), contiguous :: q(:, :), z(:, :), values(:)
      real(dp), intent(out) :: noise(:)
      logical, intent(out) :: ok
      complex(dp) :: tau(n), work(workspace(n))
      real(dp) :: scales(n)
      integer :: low, high, j, info

      call zgebal(job, n, a, n, low, high, scales, info)
      noise = 0
      noise(low:high) = epsilon(noise)*norm2(abs(a(low:high, low:high)))/sqrt(real(n, dp))
      call zgehrd(n, low, high, a, n, tau, work, size(work), info)
      if (vectors) then
         z = a
         call zunghr(n, low, high, z, n, tau, work, size(work), info)
      end if
      do j = 1, n
         a(j + 2:, j) = 0
         values(j) = a(j, j)
      end do
      call zhseqr(merge("S", "E", vectors), merge("V", "N", vectors), n, low, high, a, n, values, &
                  z, n, work, size(work), info)
      ok = info == 0
      if (.not. vectors) return
      q = z
      call zgebak(job, "R", n, low, high, scales, n, z, n, info)
      call zgebak(job, "L", n, low, high, scales, n, q, n, info)
   end subroutine triangularize_complex

   !> (A, E) = Q'(A, E)Z.
   subroutine triangularize_pencil(n, a, e, vectors, q, z, values, noise, ok)
      integer, intent(in) :: n
      complex(dp), intent(inout) :: a(n, n), e(n, n)
      logical, intent(in) :: vectors
      complex(dp), intent(out), contiguous :: q(:, :), z(:, :), values(:)
      real(dp), intent(out) :: noise(:)
      logical, intent(out) :: ok
      complex(dp) :: alpha(n), beta(n), work(workspace(n))
      real(dp) :: real_work(8*n), a_norm, e_norm
      logical :: unused(n)
      integer :: sorted, info

      a_norm = norm2(abs(a))
      e_norm = norm2(abs(e))
      call zgges(merge("V", "N", vectors), merge("V", "N", vectors), "N", c_null_funptr, n, a, n, &
                 e, n, sorted, alpha, beta, q, n, z, n, work, size(work), real_work, unused, info)
      values = huge(noise)
      noise = huge(noise)
      where (abs(beta) > abs(alpha)/huge(noise))
         values = alpha/beta
         noise = epsilon(noise)*(a_norm + abs(values)*e_norm)/(abs(beta)*sqrt(real(n, dp)))
      end where
      ok = info == 0
   end subroutine triangularize_pencil

   !> [Re Z, -Im Z; Im Z, Re Z].
   pure function embedding(z) result(a)
      complex(dp), intent(in) :: z(:, :)
      real(dp), allocatable :: a(:, :)

      allocate (a(2*size(z, 1), 2*size(z, 2)))
      associate (m => size(z, 1), n => size(z, 2))
         a(:m, :n) = real(z, dp)
         a(m + 1:, :n) = aimag(z)
         a(:m, n + 1:) = -aimag(z)
         a(m + 1:, n + 1:) = real(z, dp)
      end associate
   end function embedding

   !> The complex matrix whose embedding is nearest.
   pure function complex_of(a) result(z)
      real(dp), intent(in) :: a(:, :)
      complex(dp), allocatable :: z(:, :)

      associate (m => size(a, 1)/2, n => size(a, 2)/2)
         z = cmplx(a(:m, :n) + (a(m + 1:, n + 1:) - a(:m, :n))/2, &
                   a(m + 1:, :n) - (a(:m, n + 1:) + a(m + 1:, :n))/2, dp)
      end associate
   end function complex_of
end module complex_schur
