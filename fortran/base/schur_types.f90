!> What the real Schur form of a pencil consists of, in any precision.
module schur_types_dp
   use backend_dp, only: wp
   implicit none
   private

   type, public :: spectrum
      !> An infinite eigenvalue is `huge`.
      complex(wp), allocatable :: values(:)
      !> How far rounding in the decomposition moves each one, if it is well conditioned.
      real(wp), allocatable :: noise(:)
   end type spectrum

   !> left' A right = S, quasi-triangular, and left' E right = T, triangular.
   !> T is not allocated if it is the identity.
   type, public, extends(spectrum) :: schur_form
      real(wp), allocatable :: s(:, :), t(:, :), left(:, :), right(:, :)
   end type schur_form
end module schur_types_dp
