!> A stabilizing first guess for Newton's method.
module stabilize
   use bartels_stewart, only: schur_operator
   use dense_dp, only: add_to_diagonal, congruence, frobenius, identity, symmetrize
   use doubling_starts, only: doubling_start
   use factorizations, only: reorder_schur
   use inverse_dp, only: invert
   use kinds, only: dp
   use requests, only: request
   use schur_forms, only: decompose, schur_form, stability_margin
   use standard_forms, only: standard_form
   use start_reports, only: start_report
   use vocabulary, only: method_doubling, success
   implicit none
   private
   public :: stabilizing_guess, regulator_guess

contains

   !> Bass's algorithm on the modes that are not stable (Sima, 1981): the inverse of their Gramian
   !> reflects them about a line, or circle, a little inside the boundary. Y = 0 if there are none.
   subroutine stabilizing_guess(form, y, ok)
      type(standard_form), intent(in) :: form
      real(dp), allocatable, intent(out) :: y(:, :)
      logical, intent(out) :: ok
      type(schur_form) :: schur
      type(schur_operator) :: gramian
      real(dp), allocatable :: moved(:, :), z(:, :)
      ! Relative to the size of A: how far inside the boundary rounding can put a defective mode
      ! that lies on it, the margin of the modes that are left alone, and the line of reflection.
      real(dp), parameter :: scatter = 1e-7_dp, safe = 1e-3_dp, mirror = 0.1_dp
      real(dp) :: margins(size(form%a, 1)), speed
      integer :: n, stable

      n = size(form%a, 1)
      allocate (y(n, n), source=0.0_dp)
      call decompose(form%a, vectors=.true., form=schur, ok=ok)
      if (.not. ok) return
      margins = stability_margin(schur%values, form%discrete)
      moved = schur%s
      if (form%discrete) call add_to_diagonal(moved, -1.0_dp)
      speed = frobenius(moved)/sqrt(real(n, dp))
      if (speed == 0) speed = sqrt(frobenius(form%g))*sqrt(frobenius(form%q))
      if (form%discrete) speed = min(speed, 1.0_dp)
      if (all(margins > scatter*speed)) return
      call reorder_schur(schur%s, schur%left, margins > safe*speed, stable, ok)
      if (.not. ok) return

      associate (basis => schur%left(:, stable + 1:), shift => mirror*speed)
         moved = schur%s(stable + 1:, stable + 1:)
         if (form%discrete) then
            moved = (1 + shift)*moved
         else
            call add_to_diagonal(moved, shift)
         end if
         call gramian%factor(form%discrete, moved, ok=ok)
         if (.not. ok) return
         z = -congruence("T", basis, form%g)
         call gramian%solve(z, symmetric=.true.)
         call invert(z, ok)
         call symmetrize(z)
         y = congruence("N", basis, z)
      end associate
   end subroutine stabilizing_guess

   !> Where that Gramian is too ill-conditioned: the cost of a regulator that weights every state.
   subroutine regulator_guess(form, y, ok)
      type(standard_form), intent(in) :: form
      real(dp), allocatable, intent(out) :: y(:, :)
      logical, intent(out) :: ok
      type(standard_form) :: other
      ! Newton's method needs no more than a rough guess.
      real(dp), parameter :: tol = 1e-8_dp
      type(start_report) :: report
      integer :: status

      other = form
      other%q = max(1.0_dp, frobenius(form%q))*identity(size(form%a, 1))
      call doubling_start(request(method=method_doubling, tol=tol), other, y, report, status)
      ok = status == success
   end subroutine regulator_guess
end module stabilize
