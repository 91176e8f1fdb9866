!> The method of Bartels and Stewart (1972): both pencils in real Schur form.
module bartels_stewart_dp
   use backend_dp, only: wp
   use operators_dp, only: linear_operator
   use schur_basis_dp, only: gain_in_schur_basis, solve_in_schur_basis
   use schur_dp, only: decompose
   use schur_types_dp, only: schur_form
   implicit none
   private

   type, public, extends(linear_operator) :: bartels_stewart
      type(schur_form) :: first
      !> Not allocated if both pencils are the same.
      type(schur_form), allocatable :: second
   contains
      procedure :: factor, solve, typical_gain
   end type bartels_stewart

contains

   !> Without L or M that factor is the identity; without B the second pencil is the first.
   subroutine factor(op, discrete, a, l, b, m, ok)
      class(bartels_stewart), intent(out) :: op
      logical, intent(in) :: discrete
      real(wp), intent(in) :: a(:, :)
      real(wp), intent(in), optional :: l(:, :), b(:, :), m(:, :)
      logical, intent(out) :: ok

      op%discrete = discrete
      op%rows = size(a, 1)
      op%columns = op%rows
      call decompose(a, l, .true., op%first, ok)
      if (.not. (ok .and. present(b))) return
      op%columns = size(b, 1)
      allocate (op%second)
      call decompose(b, m, .true., op%second, ok)
   end subroutine factor

   subroutine solve(op, c, symmetric)
      class(bartels_stewart), intent(inout) :: op
      real(wp), intent(inout), contiguous :: c(:, :)
      logical, intent(in) :: symmetric

      if (allocated(op%second)) then
         call solve_in_schur_basis(op%first, op%second, op%discrete, symmetric, c, op%singular)
      else
         call solve_in_schur_basis(op%first, op%first, op%discrete, symmetric, c, op%singular)
      end if
   end subroutine solve

   real(wp) function typical_gain(op) result(gain)
      class(bartels_stewart), intent(inout) :: op

      if (allocated(op%second)) then
         gain = gain_in_schur_basis(op%first, op%second, op%discrete, .false., op%singular)
      else
         gain = gain_in_schur_basis(op%first, op%first, op%discrete, .true., op%singular)
      end if
   end function typical_gain
end module bartels_stewart_dp
