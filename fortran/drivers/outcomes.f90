!> The answer to a Riccati equation, as the caller gets it.
module outcomes
   use attempts, only: attempt_record
   use bartels_stewart, only: schur_operator
   use certificate, only: has_final_poles
   use dense_dp, only: all_finite, frobenius, times
   use equations, only: rounding
   use kinds, only: dp
   use multifold, only: widened
   use pole_errors, only: doubtful_poles, harmless_loss, loss_is_harmless, pole_loss
   use pole_finding, only: look_again
   use problems, only: riccati_problem
   use products, only: finest_level
   use rescaling, only: diagonal_scaling, unscale_gain, unscale_solution, unscaled_poles
   use residuals, only: evaluate, feedback
   use riccati_equations, only: riccati_equation
   use schur_forms, only: harmless_condition, of_transpose, schur_form, typical_condition
   use start_reports, only: start_report
   use vocabulary, only: marginal, not_certified, overflow, rejected, success
   implicit none
   private
   public :: publish_refined, publish_start

   !> Unscaled. The poles are allocated only if they were found on the way.
   type, public :: outcome
      integer :: status = not_certified, verdict = rejected
      !> For bad input, the place of the argument to blame.
      integer :: argument = 0
      !> The precision of the attempt that gave X.
      integer :: limbs = 0
      !> The relative errors of X and of the gain.
      real(dp) :: error = huge(1.0_dp), gain_error = 0
      real(dp), allocatable :: x(:, :), kt(:, :)
      complex(dp), allocatable :: poles(:)
      !> That of pole_errors.f90, or one if the poles are to be those of the gain as it is returned.
      real(dp) :: loss = 1
      !> Of the start that gave X, and of the last one.
      type(start_report) :: start, last_start
      type(attempt_record), allocatable :: trace(:)
   contains
      procedure :: publish
   end type outcome

contains

   !> Takes the scaled X and K', and the error of X before it was rounded.
   subroutine publish(answer, x, kt, scaling, error)
      class(outcome), intent(inout) :: answer
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      type(diagonal_scaling), intent(in) :: scaling
      real(dp), intent(in) :: error
      real(dp), parameter :: least_double = tiny(1.0_dp)*epsilon(1.0_dp)
      real(dp) :: x_norm

      if (allocated(answer%poles)) deallocate (answer%poles)
      answer%loss = 1
      answer%x = x
      answer%kt = kt
      call unscale_solution(answer%x, scaling)
      call unscale_gain(answer%kt, scaling)
      answer%error = error + rounding
      x_norm = frobenius(answer%x)
      ! Subnormal entries have fewer digits.
      if (x_norm < sqrt(tiny(x))) then
         if (any(x /= 0)) then
            answer%error = answer%error + size(x, 1)*least_double/max(x_norm, least_double)
         end if
      end if
      answer%status = merge(success, overflow, all_finite(answer%x) .and. all_finite(answer%kt))
   end subroutine publish

   !> Takes the X that refinement has left in `eq`, with its gain, for the scaled problem p. The
   !> poles come from the Schur form of the last step, if it had one.
   subroutine publish_refined(eq, p, scaling, x, error, answer)
      type(riccati_equation), intent(in) :: eq
      type(riccati_problem), intent(in), target :: p
      type(diagonal_scaling), intent(in) :: scaling
      real(dp), intent(in), contiguous :: x(:, :)
      real(dp), intent(in) :: error
      type(outcome), intent(inout) :: answer
      ! This loss spares pole_finding.f90 a reduction of the rounded loop that would be in vain.
      real(dp), parameter :: harmful = 2*harmless_loss
      complex(dp), allocatable :: poles(:)
      real(dp) :: loss

      call answer%publish(x, eq%f%kt(:, :, 1), scaling, error)
      loss = pole_loss(p, x, eq%f%kt(:, :, 1))
      answer%loss = loss
      if (.not. (p%discrete .or. loss_is_harmless(loss, eq%derivative%expected%stiffness, &
                                                  1.0_dp))) answer%loss = max(loss, harmful)
      if (eq%options%is_trial .or. .not. associated(eq%p, p)) return
      if (.not. allocated(eq%derivative%op)) return
      ! The pencil would do no better for huge poles, or where the gain cancels a huge A.
      if (eq%f%cancels .or. (eq%options%anti .and. p%discrete)) then
         if (has_final_poles(eq)) poles = eq%derivative%poles%values
      else
         select type (op => eq%derivative%op)
         class is (schur_operator)
            call take_from(op%forms(1))
         end select
      end if
      if (allocated(poles)) answer%poles = unscaled_poles(poles, scaling%time)

   contains

      subroutine take_from(transposed)
         type(schur_form), intent(in) :: transposed
         type(schur_form) :: form
         logical :: is_doubtful(p%n), ok

         ok = has_final_poles(eq)
         if (ok .and. allocated(p%e)) ok = typical_condition(p%e, p%e_inverse) <= harmless_condition
         is_doubtful = .true.
         if (ok) then
            is_doubtful = doubtful_poles(transposed%values, transposed%noise, loss, p%discrete, &
                                         transposed%s)
         end if
         if (.not. any(is_doubtful)) poles = eq%derivative%poles%values
         if (allocated(poles)) return
         answer%loss = max(loss, harmful)
         ! Such forms are those of another matrix than the loop.
         if (allocated(transposed%t) .or. size(eq%f%loop, 3) > 1) return
         if (.not. allocated(transposed%left)) return
         form = of_transpose(transposed)
         if (allocated(p%e)) form%left = times("TN", p%e, form%left)
         call look_again(p, x, eq%f%kt(:, :, 1), is_doubtful(p%n:1:-1), form, ok)
         if (ok) poles = form%values
      end subroutine take_from
   end subroutine publish_refined

   !> For refine=False: takes the start itself, with its distance from the solution X as its error.
   !> Not `ok`, and nothing is taken, if the start does not stabilize or has no correct digit.
   subroutine publish_start(eq, scaling, start, x, error, verdict, answer, ok)
      type(riccati_equation), intent(in) :: eq
      type(diagonal_scaling), intent(in) :: scaling
      real(dp), intent(in), contiguous :: start(:, :, :), x(:, :)
      real(dp), intent(in) :: error
      integer, intent(in) :: verdict
      type(outcome), intent(inout) :: answer
      logical, intent(out) :: ok
      ! Such a start is kept only if the caller has set a tolerance.
      real(dp), parameter :: no_digit = 0.5_dp
      type(outcome) :: refined
      type(feedback) :: f

      ok = verdict == marginal .or. eq%began_stabilizing
      associate (rounded => start(:, :, 1), limbs => max(2, size(start, 3)))
         if (ok .and. eq%options%tol == 0 .and. any(x /= 0)) then
            ok = min(eq%relative_size(rounded - x, x), eq%relative_size(rounded - x, rounded)) <= &
                 no_digit
         end if
         if (ok) call evaluate(eq%p, widened(start, limbs), finest_level(eq%p%n, limbs), f, ok)
      end associate
      if (.not. ok) return
      call refined%publish(x, f%kt(:, :, 1), scaling, error)
      call answer%publish(start(:, :, 1), f%kt(:, :, 1), scaling, error)
      answer%error = answer%error + frobenius(answer%x - refined%x)/max(frobenius(refined%x), &
            frobenius(answer%x), tiny(x))
   end subroutine publish_start
end module outcomes
