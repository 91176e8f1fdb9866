!> ORTHES and ORTRAN: Householder reduction to Hessenberg form (Martin and Wilkinson, 1968).
module eispack_hessenberg
   use eispack_reflectors, only: make_reflector, reflect_columns, reflect_rows
   use interrupts, only: stop_requested
   use kinds, only: dp
   use tuning, only: tile
   implicit none
   private
   public :: orthes, ortran

contains

   !> A = V'AV, upper Hessenberg, for an A that is triangular outside rows low..high.
   !> The reflector that clears column j is kept below its subdiagonal, with its tau in ort(j + 1).
   subroutine orthes(a, low, high, ort)
      real(dp), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: low, high
      real(dp), intent(out) :: ort(:)
      real(dp) :: u(high)
      integer :: j

      ort = 0
      do j = low, high - 2
         if (mod(j, tile) == 0) then
            if (stop_requested()) return
         end if
         u(j + 1:) = a(j + 1:high, j)
         call make_reflector(high - j, u(j + 1:), ort(j + 1), a(j + 1, j))
         a(j + 2:high, j) = u(j + 2:)
         call reflect_rows(u(j + 1:), ort(j + 1), a(j + 1:high, j + 1:))
         call reflect_columns(u(j + 1:), ort(j + 1), a(:high, j + 1:high))
      end do
   end subroutine orthes

   !> Forms the V of ORTHES from the reflectors that it kept.
   subroutine ortran(a, low, high, ort, v)
      real(dp), intent(in) :: a(:, :), ort(:)
      integer, intent(in) :: low, high
      real(dp), intent(out) :: v(:, :)
      real(dp) :: u(high)
      integer :: j

      v = 0
      do j = 1, size(v, 1)
         v(j, j) = 1
      end do
      do j = high - 2, low, -1
         if (stop_requested()) return
         u(j + 1) = 1
         u(j + 2:) = a(j + 2:high, j)
         call reflect_rows(u(j + 1:), ort(j + 1), v(j + 1:high, j + 1:high))
      end do
   end subroutine ortran
end module eispack_hessenberg
