!> Bartels-Stewart for a Lyapunov or Stein equation without E. If it is well conditioned, single
!> precision is enough for the estimate of that, and for the one correction that X needs.
module mixed_precision
   use bartels_stewart_dp, only: bartels_stewart
   use dense_dp, only: frobenius
   use kinds, only: dp, sp
   use schur_basis_sp, only: gain_in_schur_basis, solve_in_schur_basis
   use schur_types_sp, only: schur_form
   implicit none
   private

   !> The order from which this pays.
   integer, parameter, public :: mixed_from = 48

   type, public, extends(bartels_stewart) :: mixed_operator
      type(schur_form), allocatable :: rounded
      integer :: solves = 0
   contains
      procedure :: solve, typical_gain
   end type mixed_operator

contains

   real(dp) function typical_gain(op) result(gain)
      class(mixed_operator), intent(inout) :: op
      real(dp) :: norm
      logical :: singular

      allocate (op%rounded)
      op%rounded%s = real(op%first%s, sp)
      singular = .false.
      gain = gain_in_schur_basis(op%rounded, op%rounded, op%discrete, .true., singular)
      norm = frobenius(op%first%s)/sqrt(real(op%rows, dp))
      if (op%discrete) norm = 1 + norm**2
      if (.not. singular .and. gain*norm*op%rows < 1e5_dp) return
      deallocate (op%rounded)
      gain = op%bartels_stewart%typical_gain()
   end function typical_gain

   subroutine solve(op, c, symmetric)
      class(mixed_operator), intent(inout) :: op
      real(dp), intent(inout), contiguous :: c(:, :)
      logical, intent(in) :: symmetric
      real(sp), allocatable :: short(:, :)
      real(dp) :: unit
      logical :: singular

      op%solves = op%solves + 1
      op%roughness = 1
      if (op%solves == 2 .and. allocated(op%rounded)) then
         op%rounded%left = real(op%first%left, sp)
         op%rounded%right = real(op%first%right, sp)
         unit = max(frobenius(c), tiny(c))
         short = real(c*(1/unit), sp)
         singular = .false.
         call solve_in_schur_basis(op%rounded, op%rounded, op%discrete, symmetric, short, singular)
         if (all(abs(short) <= huge(short))) then
            c = unit*real(short, dp)
            op%roughness = real(epsilon(short), dp)/epsilon(c)
            return
         end if
      end if
      call op%bartels_stewart%solve(c, symmetric)
   end subroutine solve
end module mixed_precision
