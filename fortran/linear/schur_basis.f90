!> The equations of operators.f90, once both pencils are in Schur form.
module schur_basis_dp
   use backend_dp, only: wp
   use dense_dp, only: frobenius, mirror_upper, multiply, multiply_symmetric, times
   use patterns_dp, only: pattern
   use schur_types_dp, only: schur_form
   use triangular_dp, only: solve_triangular
   implicit none
   private
   public :: solve_in_schur_basis, gain_in_schur_basis

contains

   !> Overwrites C with X.
   subroutine solve_in_schur_basis(first, second, discrete, symmetric, c, singular)
      type(schur_form), intent(in) :: first, second
      logical, intent(in) :: discrete, symmetric
      real(wp), intent(inout), contiguous :: c(:, :)
      logical, intent(inout) :: singular
      procedure(multiply), pointer :: finish

      finish => multiply
      if (symmetric) finish => multiply_symmetric
      call finish("NN", times("TN", first%left, c), second%left, c, -1.0_wp)
      call solve_reduced(first, second, discrete, symmetric, c, singular)
      call finish("NT", times("NN", first%right, c), second%right, c)
   end subroutine solve_in_schur_basis

   !> |X|/|C| for a C with no structure, which has none in the Schur basis either.
   real(wp) function gain_in_schur_basis(first, second, discrete, symmetric, singular) result(gain)
      type(schur_form), intent(in) :: first, second
      logical, intent(in) :: discrete, symmetric
      logical, intent(inout) :: singular
      real(wp), allocatable :: c(:, :)

      c = pattern(size(first%s, 1), size(second%s, 1), 1)
      if (symmetric) call mirror_upper(c)
      gain = 1/frobenius(c)
      call solve_reduced(first, second, discrete, symmetric, c, singular)
      gain = gain*frobenius(c)
   end function gain_in_schur_basis

   subroutine solve_reduced(first, second, discrete, symmetric, c, singular)
      type(schur_form), intent(in) :: first, second
      logical, intent(in) :: discrete, symmetric
      real(wp), intent(inout), contiguous :: c(:, :)
      logical, intent(inout) :: singular
      logical :: pairs(size(c, 2))
      integer :: j

      pairs = [(second%s(j + 1, j) /= 0, j=1, size(c, 2) - 1), .false.]
      if (discrete) then
         call solve_triangular(size(c, 1), size(c, 2), first%s, second%s, -1.0_wp, first%t, &
                               second%t, pairs, symmetric, c, singular)
      else
         call solve_triangular(size(c, 1), size(c, 2), first%s, second%t, 1.0_wp, first%t, &
                               second%s, pairs, symmetric, c, singular)
      end if
   end subroutine solve_reduced
end module schur_basis_dp
