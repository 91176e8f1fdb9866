!> Hammarling's method (1982): the Cholesky factor of a Gramian, without forming the Gramian.
module hammarling
   use, intrinsic :: iso_c_binding, only: c_null_funptr
   use interrupts, only: stop_requested
   use kinds, only: dp
   use lapack, only: workspace, zgees, zgemm, zgeqrf, zgges
   use statuses, only: interrupted, qr_failed, success, unstable
   implicit none
   private
   public :: gramian_factor

   complex(dp), parameter :: zero = (0.0_dp, 0.0_dp), one = (1.0_dp, 0.0_dp)

contains

   !> An upper triangular R with a real diagonal >= 0, such that X = R'R solves
   !> A X E' + E X A' + BB' = 0, or A X A' - E X E' + BB' = 0. A, E and B are overwritten.
   !> Real data go through the complex Schur form too, which has no 2x2 blocks to treat apart.
   subroutine gramian_factor(a, e, b, discrete, real_data, r, status)
      complex(dp), intent(inout), contiguous :: a(:, :)
      complex(dp), intent(inout), allocatable :: e(:, :), b(:, :)
      logical, intent(in) :: discrete, real_data
      complex(dp), intent(out), contiguous :: r(:, :)
      integer, intent(out) :: status
      complex(dp), allocatable :: q(:, :), z(:, :), stacked(:, :)
      integer :: n

      n = size(a, 1)
      call triangularize(a, e, q, z, status)
      if (status /= success) return
      if (size(b, 2) > n) b = conjg(transpose(upper_factor(conjg(transpose(b)))))
      b = product_of("CN", q, b)
      call triangular_gramian_factor(a, e, b, discrete, r, status)
      if (status /= success) return
      r = product_of("CC", r, z)
      if (real_data) then
         allocate (stacked(2*n, n))
         stacked(:n, :) = real(r, dp)
         stacked(n + 1:, :) = aimag(r)
         r = upper_factor(stacked)
      else
         r = upper_factor(r)
      end if
   end subroutine gramian_factor

   !> (A, E) = Q'(A, E)Z, both triangular. E is allocated as the identity if it is not given.
   subroutine triangularize(a, e, q, z, status)
      complex(dp), intent(inout), contiguous :: a(:, :)
      complex(dp), intent(inout), allocatable :: e(:, :)
      complex(dp), intent(out), allocatable :: q(:, :), z(:, :)
      integer, intent(out) :: status
      complex(dp) :: alpha(size(a, 1)), beta(size(a, 1)), work(workspace(size(a, 1)))
      real(dp) :: real_work(8*size(a, 1))
      logical :: unused(size(a, 1))
      integer :: n, sorted, i, info

      n = size(a, 1)
      allocate (q(n, n), z(n, n))
      if (allocated(e)) then
         call zgges("V", "V", "N", c_null_funptr, n, a, n, e, n, sorted, alpha, beta, q, n, z, n, &
                    work, size(work), real_work, unused, info)
      else
         call zgees("V", "N", c_null_funptr, n, a, n, sorted, alpha, z, n, work, size(work), &
                    real_work, unused, info)
         q = z
         allocate (e(n, n), source=zero)
         do i = 1, n
            e(i, i) = one
         end do
      end if
      status = merge(success, qr_failed, info == 0)
   end subroutine triangularize

   !> The upper triangular U of X = UU', a column at a time from the last. Each column leaves an
   !> equation of the same kind, one order smaller, with a rank-one change in B.
   subroutine triangular_gramian_factor(s, t, b, discrete, u, status)
      complex(dp), intent(in), contiguous :: s(:, :), t(:, :)
      complex(dp), intent(inout), contiguous :: b(:, :)
      logical, intent(in) :: discrete
      complex(dp), intent(out), contiguous :: u(:, :)
      integer, intent(out) :: status
      complex(dp), dimension(size(s, 1)) :: su, tu, along, change
      complex(dp) :: direction(size(b, 2)), on_s, on_t
      real(dp) :: alpha, length, rounding
      integer :: i, j, k

      u = zero
      do k = size(s, 1), 1, -1
         if (discrete) then
            alpha = (abs(t(k, k)) - abs(s(k, k)))*(abs(t(k, k)) + abs(s(k, k)))
            on_s = conjg(s(k, k))
            on_t = -conjg(t(k, k))
         else
            alpha = -2*real(s(k, k)*conjg(t(k, k)), dp)
            on_s = conjg(t(k, k))
            on_t = conjg(s(k, k))
         end if
         rounding = 8*epsilon(alpha)*abs(s(k, k)*t(k, k))
         status = merge(success, unstable, alpha > rounding)
         if (stop_requested()) status = interrupted
         if (status /= success) return
         if (all(b(k, :) == zero)) cycle
         alpha = sqrt(alpha)
         length = maxval(abs(b(k, :)))
         direction = b(k, :)/length
         length = length*norm2(abs(direction))
         direction = direction/norm2(abs(direction))
         along(:k - 1) = matmul(b(:k - 1, :), conjg(direction))

         ! Back substitution in on_s (S u) + on_t (T u) = -alpha along.
         u(k, k) = length/alpha
         su(:k) = s(:k, k)*u(k, k)
         tu(:k) = t(:k, k)*u(k, k)
         do i = k - 1, 1, -1
            u(i, k) = -(alpha*along(i) + on_s*su(i) + on_t*tu(i))/(on_s*s(i, i) + on_t*t(i, i))
            su(:i) = su(:i) + u(i, k)*s(:i, i)
            tu(:i) = tu(:i) + u(i, k)*t(:i, i)
         end do
         if (discrete) then
            change(:k - 1) = (alpha*su(:k - 1) - (s(k, k) + t(k, k))*along(:k - 1))/t(k, k)
         else
            change(:k - 1) = -alpha*tu(:k - 1)/t(k, k)
         end if
         do j = 1, size(b, 2)
            b(:k - 1, j) = b(:k - 1, j) + direction(j)*change(:k - 1)
         end do
      end do
   end subroutine triangular_gramian_factor

   !> The square R of A = QR, with a real diagonal >= 0, for an A with no fewer rows than columns.
   function upper_factor(a) result(r)
      complex(dp), intent(in) :: a(:, :)
      complex(dp), allocatable :: r(:, :), qr(:, :)
      complex(dp) :: tau(size(a, 2)), work(workspace(size(a, 2)))
      integer :: i, info

      qr = a
      call zgeqrf(size(a, 1), size(a, 2), qr, size(a, 1), tau, work, size(work), info)
      allocate (r(size(a, 2), size(a, 2)), source=zero)
      do i = 1, size(r, 1)
         r(i, i:) = sign(1.0_dp, qr(i, i)%re)*qr(i, i:)
      end do
   end function upper_factor

   !> op(A) op(B) for a square A.
   function product_of(ops, a, b) result(c)
      character(2), intent(in) :: ops
      complex(dp), intent(in), contiguous :: a(:, :), b(:, :)
      complex(dp), allocatable :: c(:, :)
      integer :: n

      n = size(a, 1)
      allocate (c, mold=b)
      call zgemm(ops(1:1), ops(2:2), n, size(b, 2), n, one, a, n, b, n, zero, c, n)
   end function product_of
end module hammarling
