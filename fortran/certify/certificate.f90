!> Decides whether a refined X is the solution that was asked for, of an algebraic equation or of a
!> periodic one.
module certificate
   use closed_loops, only: tolerated_e
   use dense_dp, only: all_finite, frobenius, times
   use equations, only: loosest_error, noise_allowance, usual_goal
   use feedback_equations, only: feedback_equation
   use gain_errors, only: gain_goal, measure_gain_error, quick_gain_error
   use hidden_modes, only: fixed_modes
   use kinds, only: dp
   use patterns, only: data_noise, pattern
   use problems, only: riccati_problem
   use products, only: finest_level
   use rebasing, only: decompose_rebased
   use residuals, only: feedback, gain_change, loop_change
   use rounding_errors, only: dominating_diagonal, loop_terms, residual_noise
   use schur_forms, only: decompose, safety, schur_form
   use staircase, only: within_roundings
   use vocabulary, only: bartels_stewart_solver, certified, fragile, marginal, rejected
   implicit none
   private
   public :: certify, has_final_poles

contains

   !> Judges the X that refinement has left. Its relative `error` is raised to what the precision
   !> of the residual allows, and `gain_error` is that of the gain, which is measured unless a quick
   !> bound is within its goal. An X that is not `refined` can be marginal at best.
   !>
   !> Newton's method converges to a marginal solution too, through stabilizing iterates. So X is
   !> certified only if the loop stays stable for every X within its error bound. Usually
   !> Kantorovich's theorem proves that. Otherwise sample perturbations of A - BK are tested.
   subroutine certify(eq, x, refined, error, gain_error, verdict)
      class(feedback_equation), intent(inout), target :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      logical, intent(in) :: refined
      real(dp), intent(inout) :: error
      real(dp), intent(out) :: gain_error
      integer, intent(out) :: verdict
      ! A relative residual above this cannot be due to rounding.
      real(dp), parameter :: loosest_residual = 1e-10_dp
      ! The widest margin that counts as marginal: a defective pole's, when X has half its digits.
      real(dp), parameter :: widest_margin = 1e-2_dp
      ! Under linear convergence, the error is at most this multiple of the last correction.
      real(dp), parameter :: steps_to_come = 10
      real(dp), allocatable :: residual(:, :, :), noise(:, :), from_noise(:, :, :)
      real(dp), allocatable :: correction(:, :, :), gain_noise(:, :, :)
      logical :: ok, is_proved, is_candidate

      verdict = rejected
      gain_error = 1
      is_proved = refined .and. eq%is_contracting .and. &
                  error + eq%noise <= 2*noise_allowance*max(eq%goal, usual_goal)
      if (is_proved) then
         verdict = certified
         error = error + eq%noise
         gain_error = quick_gain_error(eq, x, error)
         if (gain_error <= gain_goal) return
      else if (eq%derivative%solver /= bartels_stewart_solver .or. &
               .not. error <= loosest_error) then
         return
      end if

      allocate (residual, mold=x)
      call eq%forget_correction()
      call eq%residual(x, finest_level(size(x, 1), size(x, 3)), residual, ok)
      if (ok .and. .not. (is_proved .or. (refined .and. has_final_poles(eq)))) call eq%linearize(ok)
      if (ok) call find_noise(ok)
      if (.not. ok) verdict = rejected
      if (.not. ok) return
      is_candidate = is_proved .or. eq%options%has_selection
      if (refined .and. .not. is_candidate) is_candidate = eq%is_clear(eq%derivative%poles)
      verdict = rejected
      if (is_candidate) then
         from_noise = error_bound(noise)
         correction = residual
         call eq%respond(correction)
         call measure_gain_error(eq, x, correction(:, :, 1), from_noise(:, :, 1), gain_error, &
                                 gain_noise)
         if (eq%options%has_selection .or. (is_proved .and. gain_error <= loosest_error)) then
            verdict = certified
         else if (eq%derivative%solver /= bartels_stewart_solver) then
            return
         else if (gain_error <= loosest_error) then
            verdict = perturbation_test(eq, x, error_bound(abs(residual(:, :, 1)) + noise), &
                                        gain_noise)
         end if
      end if
      if (verdict /= rejected) then
         if (.not. is_proved .and. (any(x(:, :, 1) /= 0) .or. any(residual(:, :, 1) /= 0))) then
            error = max(error, eq%relative_size(from_noise(:, :, 1), x(:, :, 1)))
         end if
         if (eq%derivative%op%singular) verdict = rejected
         return
      end if

      associate (least => minval(eq%margins(eq%derivative%poles%values)) &
                 /max(eq%pole_scale(), tiny(x)))
         ! Rounding scatters a defective pole on the boundary by a root of the precision.
         if (least >= -epsilon(x)**(size(x, 3)/6.0_dp) .and. least <= widest_margin) then
            verdict = marginal
         end if
      end associate
      error = steps_to_come*error
      gain_error = min(1.0_dp, quick_gain_error(eq, x, error))

   contains

      !> Bounds the rounding error of the residual, entry by entry, and tells if that may be all.
      subroutine find_noise(is_small)
         logical, intent(out) :: is_small
         real(dp), allocatable :: own(:, :)
         real(dp) :: terms, all_terms
         integer :: k

         allocate (noise(size(x, 1), size(x, 2)))
         all_terms = 0
         do k = 1, eq%period
            associate (n => size(x, 1), next => mod(k, eq%period))
               call residual_noise(eq%stage(k), x(:, n*(k - 1) + 1:n*k, :), eq%feedback_at(k), &
                                   own, terms, eq%period == 1)
               noise(:, n*next + 1:n*next + n) = own
            end associate
            all_terms = all_terms + terms
         end do
         is_small = frobenius(residual(:, :, 1)) <= loosest_residual*all_terms
      end subroutine find_noise

      !> A D with -D <= dX <= D, for any change of the residual within `bound` entry by entry.
      function error_bound(bound) result(d)
         real(dp), intent(in) :: bound(:, :)
         real(dp), allocatable :: d(:, :, :)
         integer :: first

         allocate (d(size(x, 1), size(x, 2), size(x, 3)), source=0.0_dp)
         do first = 1, size(x, 2), size(x, 1)
            associate (last => first + size(x, 1) - 1)
               d(:, first:last, 1) = dominating_diagonal(bound(:, first:last))
            end associate
         end do
         call eq%respond(d)
      end function error_bound
   end subroutine certify

   !> Whether the closed loop has moved by no more than the errors of its Schur form since that was
   !> computed.
   logical function has_final_poles(eq)
      class(feedback_equation), intent(in), target :: eq
      type(feedback), pointer :: f

      has_final_poles = eq%derivative%solver == bartels_stewart_solver
      if (.not. has_final_poles .or. eq%moved == 0) return
      f => eq%feedback_at(1)
      has_final_poles = size(f%loop, 3) == 1 .and. &
                        eq%moved <= size(f%loop, 1)*epsilon(eq%moved)*frobenius(f%loop(:, :, 1))
   end function has_final_poles

   !> Tests that A - BK stays stable, or with `anti` unstable, under the errors of X and K and the
   !> rounding of A and B. Beyond two limbs, A and B are perturbed only if a mode is nearly
   !> unstabilizable, and X is `fragile` if its gain, rounded to double, does not stabilize.
   integer function perturbation_test(eq, x, uncertainty, gain_noise) result(verdict)
      class(feedback_equation), intent(in), target :: eq
      real(dp), intent(in), contiguous :: x(:, :, :), uncertainty(:, :, :), gain_noise(:, :, :)
      ! Where the last bit of a discrete A exceeds this, no rounded gain stabilizes, though X is
      ! well defined. The data are then not perturbed.
      real(dp), parameter :: coarse_a = 1e-4_dp
      real(dp), allocatable :: moves(:, :, :), changes(:, :, :)
      type(riccati_problem), pointer :: p
      type(feedback), pointer :: f
      integer :: n, k
      logical :: perturbs_data, rounded_gain_holds

      verdict = rejected
      if (.not. all_finite(uncertainty(:, :, 1))) return
      n = size(x, 1)
      allocate (moves(n, n, eq%period), changes(n, n, eq%period))
      perturbs_data = .true.
      do k = 1, eq%period
         p => eq%stage(k)
         f => eq%feedback_at(k)
         associate (d => uncertainty(:, n*(k - 1) + 1:n*k, 1))
            moves(:, :, k) = loop_change(p, d, gain_change(p, f, d))
         end associate
         changes(:, :, k) = times("NT", p%b, f%kt(:, :, 2))
         if (p%discrete .and. epsilon(x)*frobenius(p%a) > coarse_a) perturbs_data = .false.
      end do
      if (size(x, 3) == 2) then
         if (survives_noise(perturbs_data)) verdict = certified
         return
      end if
      rounded_gain_holds = .true.
      if (perturbs_data) rounded_gain_holds = stays_stable(changes)
      if (perturbs_data) perturbs_data = is_nearly_unstabilizable(eq)
      if (survives_noise(perturbs_data)) verdict = merge(certified, fragile, rounded_gain_holds)

   contains

      !> Under pseudo-random perturbations of both signs: two, or one beyond two limbs with the data
      !> as they are.
      logical function survives_noise(in_data) result(survives)
         logical, intent(in) :: in_data
         integer :: trial, k

         do trial = 1, merge(2, 1, in_data .or. size(x, 3) == 2)
            do k = 1, eq%period
               p => eq%stage(k)
               f => eq%feedback_at(k)
               changes(:, :, k) = moves(:, :, k) + epsilon(x)**size(f%loop, 3) &
                                  *loop_terms(p, x(:, n*(k - 1) + 1:n*k, 1), f)*pattern(n, n, &
                                                                                        trial) &
                              + times("NT", p%b, gain_noise(:, :, k)*pattern(n, p%m, trial + 6))
               if (in_data) changes(:, :, k) = changes(:, :, k) + data_noise(p%a, trial + 2) &
                                        - times("NT", data_noise(p%b, trial + 4), f%kt(:, :, 1))
            end do
            survives = stays_stable(safety*changes)
            if (survives) survives = stays_stable(-safety*changes)
            if (.not. survives) return
         end do
      end function survives_noise

      logical function stays_stable(added) result(stays)
         real(dp), intent(in), contiguous :: added(:, :, :)
         type(schur_form) :: poles

         associate (loop => eq%loop_over_period(added))
            if (size(loop, 3) == 1) then
               call decompose(loop(:, :, 1), p%e, .false., poles, stays, eq%options%embedded, &
                              tolerated_e)
            else
               call decompose_rebased(loop, p%e, eq%options%embedded, poles, stays)
            end if
         end associate
         if (stays) stays = eq%is_clear(poles)
      end function stays_stable
   end function perturbation_test

   !> Whether the plant is unstabilizable to within rounding errors.
   logical function is_nearly_unstabilizable(eq) result(is)
      class(feedback_equation), intent(in) :: eq
      type(riccati_problem), allocatable :: stages(:)
      type(riccati_problem), pointer :: p
      integer :: k

      allocate (stages(eq%period))
      do k = 1, eq%period
         p => eq%stage(k)
         stages(k) = p
      end do
      is = size(fixed_modes(stages, eq%options%anti, within_roundings)) > 0
   end function is_nearly_unstabilizable
end module certificate
