!> The real Schur form in quadruple precision, by the EISPACK routines.
module schur_qp
   use dense_qp, only: all_finite, frobenius, times
   use eispack_balance_qp, only: balanc, balbak
   use eispack_hessenberg_qp, only: orthes, ortran
   use eispack_hqr3_qp, only: hqr3, unordered
   use inverse_qp, only: invert
   use kinds, only: qp
   use schur_types_qp, only: schur_form
   use statuses, only: success
   implicit none
   private
   public :: decompose

contains

   !> As in double precision, but E must be invertible: there are digits to spare for E^-1 A.
   subroutine decompose(a, e, vectors, form, ok)
      real(qp), intent(in) :: a(:, :)
      real(qp), intent(in), optional :: e(:, :)
      logical, intent(in) :: vectors
      type(schur_form), intent(out) :: form
      logical, intent(out) :: ok
      real(qp), allocatable :: e_inverse(:, :)
      real(qp) :: scales(size(a, 1)), ort(size(a, 1))
      integer :: n, low, high, status

      n = size(a, 1)
      form%s = a
      if (present(e)) then
         e_inverse = e
         call invert(e_inverse, ok)
         if (.not. ok) return
         form%s = times("NN", e_inverse, form%s)
      end if
      ok = all_finite(form%s)
      if (.not. ok) return
      call balanc(form%s, low, high, scales)
      allocate (form%noise(n), source=epsilon(ort)*frobenius(form%s(low:high, low:high)))
      allocate (form%values(n), form%right(merge(n, 0, vectors), n))
      call orthes(form%s, low, high, ort)
      if (vectors) call ortran(form%s, low, high, ort, form%right)
      call hqr3(form%s, form%right, unordered, form%values, status)
      ok = status == success
      if (.not. vectors) return
      form%left = form%right
      call balbak(low, high, scales, form%right)
      scales(low:high) = 1/scales(low:high)
      call balbak(low, high, scales, form%left)
      if (present(e)) form%left = times("TN", e_inverse, form%left)
   end subroutine decompose
end module schur_qp
