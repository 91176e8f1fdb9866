!> The singular value decomposition of a real matrix.
module singular_values
   use, intrinsic :: iso_c_binding, only: c_int
   use dense_dp, only: frobenius, transpose_into
   use kinds, only: dp
   use lapack, only: dgejsv, dgesdd
   use tuning, only: rotations_up_to
   implicit none
   private
   public :: decompose_singular

   interface
      !> That of kernels/rotations.c.
      integer(c_int) function by_rotations(m, n, a, norm, wants_vectors, values, u, v) &
         bind(c, name="pyricc_singular_values")
         import :: c_int, dp
         implicit none
         integer(c_int), value :: m, n, wants_vectors
         real(dp), intent(in) :: a(*)
         real(dp), value :: norm
         real(dp), intent(inout) :: values(*), u(*), v(*)
      end function by_rotations
   end interface

contains

   !> A = U diag(values) V', the largest value first. If the square A `is_graded`, a small value is
   !> as accurate as a large one. U and V are right only with `vectors`. A is used up.
   subroutine decompose_singular(a, is_graded, vectors, values, u, v, ok)
      real(dp), intent(inout), contiguous :: a(:, :), values(:)
      logical, intent(in) :: is_graded, vectors
      real(dp), allocatable, intent(out) :: u(:, :), v(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: work(:), vt(:, :)
      integer, allocatable :: iwork(:)
      real(dp) :: norm
      integer :: m, n, k, info

      m = size(a, 1)
      n = size(a, 2)
      k = merge(min(m, n), 1, vectors)
      allocate (u(m, k), v(n, k))
      ok = size(a) == 0
      if (.not. is_graded .and. max(m, n) <= rotations_up_to(merge(2, 1, vectors))) then
         norm = frobenius(a)
         if (tiny(norm) < norm .and. norm < 1/tiny(norm)) then
            ok = by_rotations(m, n, a, norm, merge(1, 0, vectors), values, u, v) /= 0
         end if
      end if
      if (ok) return
      allocate (vt(k, n), iwork(8*max(m, n)), work(4*k*k + 70*max(m, n)))
      if (is_graded) then
         call dgejsv("F", merge("U", "N", vectors), merge("V", "N", vectors), "N", "N", "N", m, n, &
                     a, m, values, u, m, v, n, work, size(work), iwork, info)
         ok = info == 0 .and. work(1) == work(2)
      else
         call dgesdd(merge("S", "N", vectors), m, n, a, m, values, u, m, vt, k, work, size(work), &
                     iwork, info)
         if (vectors) call transpose_into(vt, v)
         ok = info == 0
      end if
   end subroutine decompose_singular
end module singular_values
