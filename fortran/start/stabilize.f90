!> A stabilizing first guess for Newton's method.
module stabilize
   use bartels_stewart_dp, only: bartels_stewart
   use dense_dp, only: add_to_diagonal, congruence, frobenius, identity, symmetrize
   use doubling_dp, only: cayley_map, run_doubling
   use inverse_dp, only: invert
   use kinds, only: dp
   use lapack, only: dtrsen
   use monitors, only: monitor
   use requests, only: request
   use schur_dp, only: decompose
   use schur_types_dp, only: schur_form
   use standard_form_dp, only: standard_form
   use statuses, only: success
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
      type(bartels_stewart) :: gramian
      real(dp), allocatable :: moved(:, :), z(:, :)
      real(dp), dimension(size(form%a, 1)) :: re, im, margins, work
      real(dp) :: pace, unused(2)
      integer :: n, stable, iwork(1), info

      n = size(form%a, 1)
      allocate (y(n, n), source=0.0_dp)
      call decompose(form%a, vectors=.true., form=schur, ok=ok)
      if (.not. ok) return
      margins = merge(1 - abs(schur%values), -real(schur%values, dp), form%discrete)
      moved = schur%s
      if (form%discrete) call add_to_diagonal(moved, -1.0_dp)
      pace = frobenius(moved)/sqrt(real(n, dp))
      if (pace == 0) pace = sqrt(frobenius(form%g))*sqrt(frobenius(form%q))
      if (form%discrete) pace = min(pace, 1.0_dp)
      ! Rounding can put a defective mode on the boundary slightly inside it.
      if (all(margins > 1e-7_dp*pace)) return
      call dtrsen("N", "V", margins > 1e-3_dp*pace, n, schur%s, n, schur%left, n, re, im, stable, &
                  unused(1), unused(2), work, n, iwork, 1, info)
      ok = info == 0
      if (.not. ok) return

      associate (basis => schur%left(:, stable + 1:), inset => pace/10)
         moved = schur%s(stable + 1:, stable + 1:)
         if (form%discrete) then
            moved = (1 + inset)*moved
         else
            call add_to_diagonal(moved, inset)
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
      type(monitor) :: watch
      real(dp) :: change
      integer :: status

      other = form
      y = max(1.0_dp, frobenius(form%q))*identity(size(form%a, 1))
      status = success
      if (.not. form%discrete) call cayley_map(other%a, other%g, other%factors, y, status)
      call watch%begin(request(), 1e-8_dp, 64)
      if (status == success) then
         call run_doubling(other%a, other%g, other%factors, y, watch, 0.0_dp, change, status)
      end if
      ok = status == success
   end subroutine regulator_guess
end module stabilize
