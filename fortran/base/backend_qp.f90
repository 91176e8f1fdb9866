!> Quadruple precision for the kind-generic modules. No BLAS offers it.
module backend_qp
   use kinds, only: wp => qp
   implicit none
   private
   public :: wp, gemm

contains

   !> C = alpha op(A) op(B) + beta C, with the arguments of the BLAS routine.
   subroutine gemm(op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
      character(1), intent(in) :: op_a, op_b
      integer, intent(in) :: m, n, k, lda, ldb, ldc
      real(wp), intent(in) :: alpha, beta, a(lda, *), b(ldb, *)
      real(wp), intent(inout) :: c(ldc, *)
      real(wp) :: factor
      integer :: j, l

      do j = 1, n
         if (beta == 0) then
            c(:m, j) = 0
         else if (beta /= 1) then
            c(:m, j) = beta*c(:m, j)
         end if
         do l = 1, k
            if (op_b == "N") then
               factor = alpha*b(l, j)
            else
               factor = alpha*b(j, l)
            end if
            if (factor == 0) cycle
            if (op_a == "N") then
               c(:m, j) = c(:m, j) + factor*a(:m, l)
            else
               c(:m, j) = c(:m, j) + factor*a(l, :m)
            end if
         end do
      end do
   end subroutine gemm
end module backend_qp
