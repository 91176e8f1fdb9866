!> Refines and certifies one start, the careful way, and keeps it if it is the best so far.
module polish_dp
   use backend_dp, only: wp
   use certificate_dp, only: certify
   use dense_dp, only: all_finite, frobenius
   use kinds, only: dp
   use outcomes, only: marginal, outcome, rejected, rounding
   use problem_dp, only: riccati_problem
   use refinement_dp, only: refine
   use requests, only: request
   use rescale_dp, only: given_gain, given_solution
   use riccati_equation_dp, only: riccati_equation
   use statuses, only: overflow, success
   use twofold_dp, only: compensated, set_twofold
   use unit_systems, only: units
   implicit none
   private
   public :: polish, publish

contains

   !> `start_error` is given for a start that needs no Newton step to vouch for it. At a marginal
   !> solution the derivative is singular, and a step can only do harm.
   subroutine polish(p, u, asked, start, answer, improved, start_error)
      type(riccati_problem), intent(in), target :: p
      type(units), intent(in) :: u
      type(request), intent(in) :: asked
      real(wp), intent(in), contiguous :: start(:, :)
      type(outcome), intent(inout) :: answer
      logical, intent(out) :: improved
      real(wp), intent(in), optional :: start_error
      type(riccati_equation) :: eq
      real(wp), allocatable :: x(:, :, :)
      real(wp) :: error
      integer :: verdict

      call eq%set_up(p, u, asked)
      ! Steps in real128 are slow, and only linear convergence needs many.
      if (wp /= dp .and. .not. asked%marginal) eq%max_steps = 16
      if (asked%marginal) eq%max_steps = 100
      improved = .false.
      allocate (x(p%n, p%n, 2))
      call set_twofold(x, start)
      call refine(eq, x, compensated, error)
      call certify(eq, x, .true., error, verdict)
      call keep_if_better()
      if (verdict > marginal .or. .not. present(start_error)) return
      call set_twofold(x, start)
      error = start_error
      call certify(eq, x, .false., error, verdict)
      call keep_if_better()

   contains

      subroutine keep_if_better()
         if (verdict == rejected) return
         if (.not. answer%is_beaten_by(verdict, real(error, dp) + rounding)) return
         improved = .true.
         answer%verdict = verdict
         answer%in_real128 = wp /= dp
         answer%poles = cmplx(scale(real(eq%derivative%first%values, wp), -u%time), &
                              scale(aimag(eq%derivative%first%values), -u%time), dp)
         call publish(x(:, :, 1), eq%f%k(:, :, 1), u, real(error, dp), answer)
      end subroutine keep_if_better
   end subroutine polish

   !> Puts the scaled X and K, which are overwritten, into `answer`.
   subroutine publish(x, k, u, error, answer)
      real(wp), intent(inout), contiguous :: x(:, :), k(:, :)
      type(units), intent(in) :: u
      real(dp), intent(in) :: error
      type(outcome), intent(inout) :: answer
      real(dp), parameter :: least_double = tiny(1.0_dp)*epsilon(1.0_dp)
      real(wp) :: x_norm
      logical :: is_zero

      is_zero = all(x == 0)
      call given_solution(x, u)
      call given_gain(k, u)
      answer%x = real(x, dp)
      answer%k = real(k, dp)
      answer%error = error + rounding
      x_norm = frobenius(x)
      if (x_norm < 1e-280_wp .and. .not. is_zero) then
         answer%error = answer%error + size(x, 1)*least_double/max(real(x_norm, dp), least_double)
      end if
      answer%status = merge(success, overflow, all_finite(x) .and. all_finite(k))
      if (wp /= dp) then
         if (any(abs(answer%x) > huge(error)) .or. any(abs(answer%k) > huge(error))) then
            answer%status = overflow
         end if
      end if
   end subroutine publish
end module polish_dp
