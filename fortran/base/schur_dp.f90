!> The real Schur form in double precision, by LAPACK.
module schur_dp
   use, intrinsic :: iso_c_binding, only: c_null_funptr
   use dense_dp, only: all_finite, frobenius
   use factorizations, only: reduce_to_hessenberg
   use kinds, only: dp
   use lapack, only: dgebak, dgebal, dgges, dhseqr, workspace
   use schur_types_dp, only: schur_form
   implicit none
   private
   public :: decompose

contains

   !> The Schur form of (A, E), or of A alone. Without `vectors`, only its spectrum.
   subroutine decompose(a, e, vectors, form, ok)
      real(dp), intent(in) :: a(:, :)
      real(dp), intent(in), optional :: e(:, :)
      logical, intent(in) :: vectors
      type(schur_form), intent(out) :: form
      logical, intent(out) :: ok
      integer :: order

      form%s = a
      if (present(e)) form%t = e
      ok = all_finite(form%s)
      if (.not. ok) return
      order = merge(size(a, 1), 1, vectors)
      allocate (form%right(order, order), form%noise(size(a, 1)))
      if (present(e)) then
         call decompose_pencil(size(a, 1), vectors, form, ok)
      else
         call decompose_matrix(size(a, 1), vectors, form, ok)
      end if
   end subroutine decompose

   subroutine decompose_matrix(n, vectors, form, ok)
      integer, intent(in) :: n
      logical, intent(in) :: vectors
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok
      real(dp) :: re(n), im(n), scales(n), work(workspace(n))
      integer :: low, high, info

      call dgebal("B", n, form%s, n, low, high, scales, info)
      ! Eigenvalues that the permutation isolates are entries of A, free of error.
      form%noise = 0
      form%noise(low:high) = epsilon(re)*frobenius(form%s(low:high, low:high))/sqrt(real(n, dp))
      if (vectors) then
         call reduce_to_hessenberg(form%s, low, high, form%right)
      else
         call reduce_to_hessenberg(form%s, low, high)
      end if
      call dhseqr(merge("S", "E", vectors), merge("V", "N", vectors), n, low, high, form%s, n, &
                  re, im, form%right, size(form%right, 1), work, size(work), info)
      ok = info == 0
      form%values = cmplx(re, im, dp)
      if (.not. vectors) return
      form%left = form%right
      call dgebak("B", "R", n, low, high, scales, n, form%right, n, info)
      call dgebak("B", "L", n, low, high, scales, n, form%left, n, info)
   end subroutine decompose_matrix

   subroutine decompose_pencil(n, vectors, form, ok)
      integer, intent(in) :: n
      logical, intent(in) :: vectors
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok
      real(dp) :: re(n), im(n), beta(n), work(workspace(n))
      logical :: unused(n)
      character(1) :: job
      integer :: sorted, info

      ok = all_finite(form%t)
      if (.not. ok) return
      job = merge("V", "N", vectors)
      allocate (form%left, mold=form%right)
      allocate (form%values(n), source=cmplx(huge(re), 0, dp))
      associate (a_norm => frobenius(form%s), e_norm => frobenius(form%t))
         call dgges(job, job, "N", c_null_funptr, n, form%s, n, form%t, n, sorted, re, im, beta, &
                    form%left, size(form%left, 1), form%right, size(form%right, 1), work, &
                    size(work), unused, info)
         form%noise = huge(re)
         where (abs(beta) > (abs(re) + abs(im))/huge(re))
            form%values = cmplx(re/beta, im/beta, dp)
            form%noise = epsilon(re)*(a_norm + abs(form%values)*e_norm)/abs(beta*sqrt(real(n, dp)))
         end where
      end associate
      ok = info == 0
   end subroutine decompose_pencil
end module schur_dp
