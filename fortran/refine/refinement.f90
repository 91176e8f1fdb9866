!> Newton's method in defect-correction form: the one refinement loop of every equation.
!>
!> X and its residual are multifold. The correction needs only a few digits, so one factorization
!> serves as many steps as it can.
module refinement
   use dense_dp, only: frobenius
   use equations, only: equation, loosest_error, negligible, noise_allowance
   use interrupts, only: stop_requested
   use kinds, only: dp
   use multifold, only: add_matrix
   use products, only: finest_level, plain, product_error
   implicit none
   private
   public :: refine

   !> What the steps so far have shown. Changes are relative to X.
   type :: progress
      !> The accuracy of the next residual, and the best that the limbs of X allow.
      integer :: level, finest
      !> The largest inner size of a product in the residual, and the limbs of X.
      integer :: order, limbs
      !> The last change, the one before it, the least, and their sum since the last factorization.
      real(dp) :: change = 0, previous = 0, least = huge(1.0_dp), drift = 0
      !> The error that a relative error of one in the residual's terms would leave in X.
      real(dp) :: noise_factor = 0
      !> The share of the last change that is still to come.
      real(dp) :: rate = 1
      !> How many steps in a row have gained next to nothing.
      integer :: stalls = 0
      !> Whether the derivative is to be factored again, and whether convergence is so slow that
      !> it is factored for every step.
      logical :: is_stale = .true., is_slow = .false.
   end type progress

contains

   !> Improves X, and estimates its relative `error`: the last change times the rate at which the
   !> changes fall. That is `huge` if no step could be made, and leaves out `eq%noise`. The first
   !> residual is taken at `first_level`.
   subroutine refine(eq, x, first_level, error)
      class(equation), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: first_level
      real(dp), intent(out) :: error
      ! An X that has shrunk by this much is on its way to zero.
      real(dp), parameter :: collapse = 1e-10_dp
      integer, parameter :: most_stalls = 3
      real(dp), allocatable :: d(:, :, :), best(:, :, :)
      type(progress) :: so_far
      real(dp) :: first_norm, x_norm
      integer :: step
      logical :: ok, is_least

      allocate (d, mold=x)
      call eq%restore_structure(x)
      eq%is_contracting = .false.
      error = huge(error)
      first_norm = frobenius(x(:, :, 1))
      if (allocated(eq%nominal)) first_norm = max(first_norm, negligible*frobenius(eq%nominal))
      so_far%order = merge(size(x, 1), max(size(x, 1), size(x, 2)), eq%has_symmetric_blocks)
      so_far%limbs = size(x, 3)
      so_far%finest = finest_level(so_far%order, so_far%limbs)
      so_far%level = min(first_level, so_far%finest)
      do step = 1, eq%max_steps
         eq%steps = step
         call find_correction(eq, x, so_far, step == 1 .and. first_norm > 0, d, ok)
         eq%is_contracting = eq%is_contracting .and. ok
         if (.not. ok) exit
         call add_matrix(x, d)
         call measure_step(eq, x, d, so_far)
         if (so_far%change >= so_far%least .and. .not. allocated(best)) then
            best = x
            call add_matrix(best, d, -1)
         end if
         x_norm = frobenius(x(:, :, 1))
         if (x_norm > 0 .and. x_norm < collapse*first_norm) then
            ! No relative test is ever met on the way to X = 0, so go there and look.
            x = 0
            first_norm = 0
            so_far%change = 1
         end if
         call estimate_error(eq, so_far, error, is_least)
         if (is_least .and. allocated(best)) deallocate (best)
         if (is_least .and. has_converged(eq, so_far, error)) exit
         if (so_far%stalls >= most_stalls .or. stop_requested()) exit
         call prepare_next_step(eq, so_far)
      end do
      if (allocated(best)) x = best
   end subroutine refine

   !> Newton's correction D of X. Not `ok` if the residual, the derivative or D cannot be had.
   subroutine find_correction(eq, x, so_far, may_raise_level, d, ok)
      class(equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      type(progress), intent(inout) :: so_far
      logical, intent(in) :: may_raise_level
      real(dp), intent(out), contiguous :: d(:, :, :)
      logical, intent(out) :: ok
      real(dp) :: ratio, exposure

      call eq%residual(x, so_far%level, d, ok)
      if (ok .and. so_far%is_stale) then
         call eq%linearize(ok)
         so_far%drift = 0
      end if
      if (ok .and. may_raise_level .and. plain < so_far%level .and. &
          so_far%level < so_far%finest) then
         ! Only now is it known how errors grow. A residual that is too noisy is taken again.
         ratio = eq%relative_size(x(:, :, 1), x(:, :, 1), exposure)
         so_far%noise_factor = noise_factor_of(eq, exposure)
         if (so_far%level < level_for_goal(eq, so_far)) then
            so_far%level = level_for_goal(eq, so_far)
            call eq%residual(x, so_far%level, d, ok)
         end if
      end if
      if (ok) call eq%correct(d)
      if (ok) ok = frobenius(d(:, :, 1)) <= huge(d)
   end subroutine find_correction

   !> Notes the size of the step D that has led to X.
   subroutine measure_step(eq, x, d, so_far)
      class(equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :), d(:, :, :)
      type(progress), intent(inout) :: so_far
      real(dp) :: exposure

      so_far%change = eq%relative_size(d(:, :, 1), x(:, :, 1), exposure)
      so_far%noise_factor = noise_factor_of(eq, exposure)
      so_far%drift = so_far%drift + min(so_far%change, 1.0_dp)
      eq%change = so_far%change
      eq%slow_steps = merge(eq%slow_steps + 1, 0, &
                            eq%steps > 1 .and. 10*so_far%change > so_far%previous)
   end subroutine measure_step

   !> Updates the `error` and the noise. A step that `is_least` so far sets the error. Any other has
   !> gone astray, and can only raise it.
   subroutine estimate_error(eq, so_far, error, is_least)
      class(equation), intent(inout) :: eq
      type(progress), intent(inout) :: so_far
      real(dp), intent(inout) :: error
      logical, intent(out) :: is_least
      ! Below this change, the rate that was seen says more than the bound on it.
      real(dp), parameter :: settled = 1e-10_dp
      ! A step that is more than this share of the least is a stall.
      real(dp), parameter :: no_gain = 0.95_dp
      ! A step that goes astray raises the estimate by no more than this factor.
      real(dp), parameter :: most_growth = 100
      ! From this noise factor on, rounding the closed loop itself spoils an update of the residual.
      real(dp), parameter :: far = 1e7_dp

      associate (change => so_far%change, least => so_far%least, rate => so_far%rate)
         eq%noise = noise_at(so_far%level, so_far)
         eq%update_noise = merge(so_far%noise_factor*change*epsilon(far), huge(far), &
                                 change < loosest_error .and. so_far%noise_factor < far)
         ! Without a derivative that is known to be good, the whole change may come again.
         rate = 1
         if (eq%is_contracting) then
            rate = min(rate, eq%contraction)
            if (eq%steps > 1 .and. change <= settled) rate = min(rate, 2*change/so_far%previous)
         end if
         is_least = change < least
         if (is_least) then
            so_far%stalls = merge(0, so_far%stalls + 1, change < no_gain*least)
            least = change
            error = change*rate
         else if (least < loosest_error) then
            so_far%stalls = so_far%stalls + 1
            error = max(error, min(change, most_growth*least))
         end if
      end associate
   end subroutine estimate_error

   !> Whether X is within the goal, or as near to it as the noise of the residual lets a step come,
   !> and all that is computed from X has settled too.
   pure logical function has_converged(eq, so_far, error)
      class(equation), intent(in) :: eq
      type(progress), intent(in) :: so_far
      real(dp), intent(in) :: error
      real(dp) :: enough

      associate (allowed => noise_allowance*eq%goal)
         enough = max(eq%goal, min(2*eq%noise, allowed))
         ! A bound on the rate is as generous as that on the noise.
         if (so_far%rate == eq%contraction .and. so_far%rate < 1) enough = allowed
         has_converged = error <= enough .and. .not. eq%needs_another_step .and. &
                         (eq%noise <= allowed .or. so_far%level == so_far%finest)
      end associate
   end function has_converged

   !> Chooses the level of the next residual, and whether to factor the derivative again.
   pure subroutine prepare_next_step(eq, so_far)
      class(equation), intent(in) :: eq
      type(progress), intent(inout) :: so_far
      ! Any derivative is stale once X has moved this far.
      real(dp), parameter :: long_drift = 1e-4_dp
      ! One that is not known to be good is also stale for the last step, which follows a change of
      ! this size, unless X has hardly moved. That step must vouch for the result.
      real(dp), parameter :: last_but_one = 3e-8_dp, short_drift = 1e-13_dp
      ! And it is stale for every step, once one has left more than the first share of the change,
      ! and until one leaves less than the second.
      real(dp), parameter :: fast = 1e-2_dp, very_fast = 1e-6_dp
      logical :: begins_to_slow, is_lost_in_noise

      is_lost_in_noise = so_far%change <= eq%noise .and. so_far%level < so_far%finest
      begins_to_slow = eq%steps > 1 .and. so_far%change > fast*so_far%previous .and. &
                       .not. (eq%is_contracting .or. so_far%is_slow)
      ! Such a step, or one with an old derivative, is too short to compare the next with.
      if (is_lost_in_noise .or. (begins_to_slow .and. .not. so_far%is_stale)) then
         so_far%least = huge(fast)
      end if
      so_far%is_slow = (so_far%is_slow .or. begins_to_slow) .and. &
                       so_far%change > very_fast*so_far%previous
      so_far%is_stale = so_far%drift >= long_drift
      if (.not. eq%is_contracting) then
         so_far%is_stale = so_far%is_stale .or. so_far%is_slow .or. &
                           (so_far%drift >= short_drift .and. so_far%change <= last_but_one)
      end if
      so_far%previous = so_far%change
      so_far%level = level_for_goal(eq, so_far)
   end subroutine prepare_next_step

   !> The cheapest level whose noise the goal allows, or else the finest.
   pure integer function level_for_goal(eq, so_far) result(level)
      class(equation), intent(in) :: eq
      type(progress), intent(in) :: so_far

      do level = 1, so_far%finest - 1
         if (noise_at(level, so_far) <= noise_allowance*eq%goal) return
      end do
   end function level_for_goal

   !> The relative error that the rounding errors of a residual of this level leave in X.
   pure real(dp) function noise_at(level, so_far)
      integer, intent(in) :: level
      type(progress), intent(in) :: so_far

      noise_at = so_far%noise_factor*product_error(level, so_far%order, so_far%limbs)
   end function noise_at

   pure real(dp) function noise_factor_of(eq, exposure)
      class(equation), intent(in) :: eq
      real(dp), intent(in) :: exposure

      noise_factor_of = min(eq%noise_gain, sqrt(huge(exposure)))*eq%terms*exposure
   end function noise_factor_of
end module refinement
