!> Single precision for the kind-generic modules.
module backend_sp
   use kinds, only: wp => sp
   use lapack, only: gemm => sgemm
   implicit none
   private
   public :: wp, gemm
end module backend_sp
