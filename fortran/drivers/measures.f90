!> The driver for what is asked of a model: its stability, a norm, or its Hankel singular
!> values and a reduced form.
!>
!> The first run works on a Schur form, and estimates its own error. If that is too large, it
!> corrects the form by its residual. Each later run changes the basis in more precision until the
!> result has settled, and is compared with the run before it.
module measures
   use attempts, only: attempt_record
   use dense_dp, only: frobenius, times
   use form_errors, only: correct_form, entry_error, form_error, h2_change, response_change
   use kinds, only: dp
   use peaks, only: around_poles, find_peak, peak, response_error
   use plans, only: model_plan
   use pole_sides, only: find_kept_modes, is_stable, is_unclear, is_undamped, is_unstable, &
                         is_within, mark_integrators, offset, sides_of
   use reduced_models, only: assemble, balanced_model, response_errors, rounding_near_one
   use reductions, only: factors_of, find_hankel_values, gramian_pair, h2_error, &
                         most_sensitive_frequencies, resolvent_size
   use repetitions, only: computation, findings, repeat_by_plan, repetition
   use requests, only: request
   use rescaling, only: unscaled_poles
   use schur_forms, only: safety
   use splitting, only: clearly_growing, split_form, split_model
   use stability, only: stability_of
   use state_spaces, only: append_basis, data_rounding, load_model, projected, state_space
   use triangular_models, only: as_state_space, rounds_per_limb, to_input_normal_form, &
                                triangular_by_rebasing, triangular_by_schur, triangular_model
   use vocabulary, only: measure_h2, measure_hankel, measure_peak, measure_realization, &
                         measure_residualization, measure_stability, measure_stable_peak, &
                         method_schur, not_certified, on_boundary, overflow, refuted, success, &
                         unstable
   implicit none
   private
   public :: measure_model

   !> In the units of the scaled model.
   type, public :: measurement
      !> `unstable` if the norm is infinite.
      integer :: status = not_certified
      !> One norm, or the Hankel singular values of the modes that are not kept, and the error
      !> beside the largest.
      real(dp), allocatable :: values(:)
      real(dp) :: error = huge(1.0_dp)
      !> That of the peak, or of the mode to which the response is the most sensitive.
      real(dp) :: frequency = 0
      type(gramian_pair) :: projections
      !> In the caller's units, and by what share it was seen to pass the bound on its error.
      type(state_space) :: reduced
      real(dp) :: excess = 0
      integer :: gain = 0, time = 0, limbs = 1
      type(attempt_record), allocatable :: trace(:)
   end type measurement

   type, extends(computation) :: model_solver
      real(dp), pointer, contiguous :: packed(:)
      type(request) :: options
      type(offset) :: near
      !> The most states that a reduced model may have.
      integer :: order
      !> The poles of the last attempt, in the caller's time.
      complex(dp), allocatable :: poles(:)
      !> Until every pole is shown to be clear of the boundary.
      logical :: may_keep_modes
      !> The relative error that one rounding of the norm of A makes, to first order.
      real(dp) :: sensitivity = 0
      type(measurement), pointer :: last => null()
   contains
      procedure :: run
   end type model_solver

contains

   !> `options%tol` is the relative error that is enough.
   subroutine measure_model(packed, options, near, order, answer)
      real(dp), intent(in), contiguous, target :: packed(:)
      type(request), intent(in) :: options
      type(offset), intent(in) :: near
      integer, intent(in) :: order
      type(measurement), intent(out), target :: answer
      type(model_solver), target :: solver

      solver%packed => packed
      solver%options = options
      solver%near = near
      solver%order = order
      solver%may_keep_modes = options%measure >= measure_hankel .and. near%distance >= 0
      solver%n = options%n
      solver%last => answer
      allocate (solver%poles(0))
      solver%goal = options%tol
      call repeat_by_plan(model_plan, method_schur, solver)
      answer%status = solver%status
      answer%error = solver%errors(1)
      answer%limbs = solver%limbs
      if (options%traces) answer%trace = solver%attempts%trace()
   end subroutine measure_model

   !> The second of the errors is the excess of a reduced model over its bound.
   subroutine run(work, row, found)
      class(model_solver), intent(inout), target :: work
      type(repetition), intent(in) :: row
      type(findings), intent(out) :: found
      ! A result that shrinks by this much with the precision, to the end of the plan, is zero.
      ! The model is of order one, so a larger result before it may have been mere error.
      real(dp), parameter :: vanishing = 1e-20_dp
      type(state_space) :: model
      type(measurement), allocatable :: new

      call load_model(work%packed, work%options, row%limbs, model, found%status)
      ! Rounding alone can make A + I singular, but hardly in two limbs.
      found%is_final = found%status /= success .and. (row%limbs > 1 .or. &
                                                      found%status /= on_boundary)
      if (found%status /= success) return
      if (row%limbs == 1) then
         call by_schur_form(work, model, work%last)
         found%estimate = [work%last%error, 0.0_dp]
      else
         allocate (new)
         call by_rebasing(work, model, new)
         found%status = new%status
         if (found%status == not_certified) return
         if (new%status == success .and. work%last%status == success) then
            found%distance = [distance(new, work%last), 0.0_dp]
            if (row%limbs == maxval(model_plan%limbs) .and. &
                size(new%values) == size(work%last%values)) then
               if (all(new%values <= vanishing*min(maxval(work%last%values), 1.0_dp))) then
                  new%values = 0
                  new%error = 0
                  new%excess = 0
                  found%distance = 0
               end if
            end if
         end if
         ! Zeros in A can spare a Schur form the rounding that a change of basis then suffers. So
         ! the distance may be this run's own error, unless the sensitivity rules that out.
         found%least(1) = max(new%error, min(found%distance(1), &
                                             work%sensitivity*epsilon(1.0_dp)**(row%limbs - 1)))
         work%last = new
      end if
      work%last%gain = model%gain
      work%last%time = model%time
      found%status = work%last%status
      found%is_final = found%status == unstable
      ! More limbs do not mend what rounding the reduced model's entries does.
      if (row%limbs <= 2) found%least(2) = work%last%excess
   end subroutine run

   !> Beside the largest value of the newer result. Both are for the same scaling, or nearly.
   pure real(dp) function distance(new, old)
      type(measurement), intent(in) :: new, old

      distance = huge(distance)
      if (size(new%values) /= size(old%values)) return
      distance = 0
      if (size(new%values) == 0) return
      distance = min(maxval(abs(new%values - old%values))/max(maxval(new%values), tiny(distance)), &
                     huge(distance)/2)
   end function distance

   !> A pole counts as stable if it would be for every matrix that rounding could have made of A.
   subroutine by_schur_form(solver, model, found)
      type(model_solver), intent(inout) :: solver
      type(state_space), intent(in) :: model
      type(measurement), intent(inout) :: found
      ! The share of the safe change that rounding may take, and the condition number up to which an
      ! eigenvalue is taken to be where it was found.
      real(dp), parameter :: safe = 1e-2_dp, well_conditioned = 1e7_dp
      type(triangular_model) :: form, kept
      type(state_space) :: kept_part, stable_part
      real(dp), allocatable :: basis(:, :)
      real(dp) :: rounded, t_error, change, coupling, reach
      integer :: sides(solver%n)
      logical :: ok, is_kept(solver%n)

      call triangular_by_schur(model, form, basis, ok)
      if (.not. ok) return
      solver%poles = unscaled_poles(form%poles%values, -model%time)
      rounded = epsilon(t_error)*model%growth
      t_error = rounded*frobenius(form%t)/sqrt(real(solver%n, dp))
      form%poles%noise = model%growth*form%poles%noise
      sides = is_unclear
      associate (margins => -real(form%poles%values, dp), noise => form%poles%noise)
         where (margins > safety*noise) sides = is_stable
         where (margins < -well_conditioned*noise) sides = is_unstable
      end associate
      ! In discrete time, or after a division by E, rounding may have made a zero.
      if (.not. (solver%options%has_rest .and. solver%options%discrete .or. &
                 solver%options%has_e)) then
         call mark_integrators(model, form, sides)
      end if
      if (any(sides == is_unstable)) then
         if (stability_of(form%poles, .false., s=form%t) /= refuted) return
      end if
      is_kept = solver%may_keep_modes .and. sides /= is_unclear
      if (solver%may_keep_modes) then
         is_kept = is_kept .and. (sides /= is_stable .or. is_within(solver%near, solver%poles, &
                                                                    solver%options%discrete))
      end if
      coupling = 0
      if (any(is_kept)) call split_form(form, is_kept, kept, coupling, ok)
      if (ok) call decide_stability(solver, pack(sides, .not. is_kept), form, found)
      if (found%status /= success) return
      rounded = rounded*(1 + coupling)
      t_error = t_error*(1 + coupling)
      call evaluate_form(solver%options, form, found, t_error, rounded)
      if (found%error < huge(t_error)) solver%sensitivity = found%error
      ! A reduction also keeps the modes that rounding the data could bring to the boundary.
      change = t_error
      if (solver%may_keep_modes) change = max(change, data_error())
      reach = resolvent_size(form, safe/change)
      if (.not. change*reach <= safe) then
         found%error = huge(t_error)
      else if (.not. any(is_kept)) then
         solver%may_keep_modes = .false.
         if (found%status == success .and. found%error > solver%options%tol .and. &
             size(form%d) > 0 .and. solver%options%measure >= measure_h2) then
            call by_residual(solver, model, basis, reach, form, found)
         end if
      end if
      if (solver%options%measure <= measure_hankel .or. found%status /= success) return
      if (solver%options%wants_basis .or. solver%options%measure == measure_realization .or. &
          found%error > solver%options%tol) then
         found%excess = huge(t_error)
      else
         if (any(is_kept)) kept_part = as_state_space(kept, model)
         if (.not. any(is_kept)) allocate (kept_part%a(0, 0, 1))
         stable_part = as_state_space(form, model)
         call reduce(solver, kept_part, stable_part, form, found)
      end if

   contains

      !> The image s of a pole z moves (1 - s)^2/2 times as far as z.
      real(dp) function data_error()
         data_error = data_rounding
         if (.not. solver%options%discrete) return
         data_error = data_rounding*max(1.0_dp, model%row_size*scale(max(1.0_dp, &
                      maxval(abs(1 - solver%poles))**2/2), -model%time))
      end function data_error
   end subroutine by_schur_form

   !> Corrects the Schur form of the model, and evaluates it again. `reach` is the size of its
   !> resolvent.
   subroutine by_residual(solver, model, basis, reach, form, found)
      type(model_solver), intent(in) :: solver
      type(state_space), intent(in) :: model
      real(dp), intent(in), contiguous :: basis(:, :)
      real(dp), intent(in) :: reach
      type(triangular_model), intent(inout) :: form
      type(measurement), intent(inout) :: found
      type(form_error) :: error
      real(dp) :: second_order
      logical :: ok

      call correct_form(solver%packed, solver%options, model, basis, form, error, ok)
      if (.not. ok) return
      second_order = found%error*reach*frobenius(error%rest)/sqrt(real(solver%n, dp))
      call evaluate_form(solver%options, form, found, rest=error)
      found%error = found%error + second_order
   end subroutine by_residual

   !> The error is how far the last two bases disagree.
   subroutine by_rebasing(solver, model, found)
      type(model_solver), intent(inout) :: solver
      type(state_space), intent(inout) :: model
      type(measurement), intent(inout) :: found
      type(triangular_model) :: form
      type(state_space) :: kept
      type(measurement) :: before
      complex(dp), allocatable :: poles(:), of_last_attempt(:), of_last_round(:)
      integer, allocatable :: sides(:)
      logical, allocatable :: is_kept(:)
      integer :: round
      logical :: ok, has_settled

      allocate (of_last_round(0), sides(0))
      of_last_attempt = solver%poles
      is_kept = [.false.]
      ok = .true.
      if (solver%may_keep_modes) then
         call find_kept_modes(solver%packed, solver%options, solver%near, model, poles, is_kept, ok)
      end if
      if (.not. ok) return
      if (solver%options%wants_basis) call append_basis(model)
      kept = projected(model, 1, 0)
      if (any(is_kept)) call split_model(model, poles, is_kept, kept, ok)
      if (.not. ok) return
      do round = 1, rounds_per_limb*size(model%a, 3)
         if (round > 1) call to_input_normal_form(model, form, ok)
         if (ok) call triangular_by_rebasing(model, form, ok)
         if (.not. ok) exit
         poles = unscaled_poles(form%poles%values, -model%time)
         solver%poles = poles
         sides = sides_of(poles, of_last_round, of_last_attempt, size(model%a, 3), &
                          solver%options%has_rest)
         where (sides == is_stable .and. form%poles%noise > 0) sides = is_unclear
         call mark_integrators(model, form, sides)
         has_settled = all(sides_of(poles, of_last_round, of_last_round, 2, .true.) /= is_unclear)
         of_last_round = poles
         before = found
         found = measurement(projections=gramian_pair(), reduced=state_space())
         ! A result that takes stability on trust is something for the next attempt to confirm.
         call decide_stability(solver, merge(is_stable, sides, sides == is_unclear .and. &
                                             poles%re < 0), &
                          form, found)
         if (found%status == success) call evaluate_form(solver%options, form, found)
         if (found%status == success .and. before%status == success) then
            found%error = distance(found, before)
            if (found%error <= solver%options%tol) exit
         else if (found%status == unstable .or. (found%status == before%status .and. &
                                                 has_settled)) then
            exit
         end if
      end do
      if (any(sides == is_unclear)) found%error = huge(found%error)
      if (solver%options%measure < measure_hankel) return
      ! What was left of the model had to be stable.
      if (found%status == unstable .or. .not. ok) found%status = not_certified
      if (found%status == success .and. solver%options%measure > measure_hankel) then
         call reduce(solver, kept, model, form, found)
      end if
   end subroutine by_rebasing

   !> The status that follows from the sides of the poles. It stays `not_certified` if that is
   !> unclear.
   subroutine decide_stability(solver, sides, form, found)
      type(model_solver), intent(in) :: solver
      integer, intent(in) :: sides(:)
      type(triangular_model), intent(in) :: form
      type(measurement), intent(inout) :: found

      if (all(sides /= is_unclear)) found%status = success
      if (any(sides == is_undamped)) then
         found%status = unstable
         found%frequency = abs(aimag(form%poles%values(findloc(sides, is_undamped, 1))))
      end if
      if (any(sides == is_unstable) .and. solver%options%measure /= measure_peak) then
         found%status = unstable
      end if
   end subroutine decide_stability

   !> The result for the form. The error is estimated if it is given how far rounding has changed T,
   !> and by what share B and C, or the `rest` of a corrected form. Otherwise the form is that of a
   !> normalized basis.
   subroutine evaluate_form(options, form, found, t_error, bc_error, rest)
      type(request), intent(in) :: options
      type(triangular_model), intent(in) :: form
      type(measurement), intent(inout) :: found
      real(dp), intent(in), optional :: t_error, bc_error
      type(form_error), intent(in), optional :: rest
      integer, parameter :: most_modes = 8
      type(gramian_pair) :: factors
      type(peak) :: top
      real(dp), allocatable :: frequencies(:)
      real(dp) :: error
      logical :: ok, is_schur

      is_schur = present(t_error) .or. present(rest)
      error = 0
      ok = .true.
      if (options%measure >= measure_h2) then
         factors = factors_of(form, is_schur .or. options%measure > measure_h2)
      end if
      select case (options%measure)
      case (measure_stability)
         found%values = [1.0_dp]
      case (measure_stable_peak, measure_peak)
         top = find_peak(form, options%tol)
         found%values = [top%gain]
         found%frequency = top%frequency
         if (present(t_error)) error = error_near(top%frequency)
      case (measure_h2)
         found%values = [frobenius(times("NN", form%c, factors%right))]
         if (present(t_error)) error = h2_error(form, factors, found%values(1), t_error, bc_error)
         if (present(rest)) error = h2_change(form, factors, found%values(1), rest)
      case (measure_hankel, measure_realization)
         call find_hankel_values(factors, .not. is_schur, found%values, ok)
      case default
         call find_hankel_values(factors, .not. is_schur, found%values, ok, &
                                 found%projections)
      end select
      if (options%measure >= measure_hankel .and. size(form%t) > 0) then
         frequencies = most_sensitive_frequencies(form, factors, &
                                                  merge(most_modes, 1, present(rest)))
         found%frequency = frequencies(1)
         ! No value moves by more than the peak gain of the change in the model.
         if (present(t_error)) then
            error = error_near(found%frequency) &
                    + bc_error*frobenius(factors%left)*frobenius(factors%right)
         else if (present(rest)) then
            frequencies = [0.0_dp, frequencies, around_poles(cmplx(abs(form%poles%values), 0, dp))]
            error = response_change(form, frequencies, rest) &
                    + entry_error*sum(norm2(factors%left, 2)*norm2(factors%right, 2))
         end if
      end if
      if (.not. (ok .and. all(found%values <= huge(error)))) then
         found%status = not_certified
      else if (is_schur) then
         found%error = error/max(maxval(found%values), tiny(error))
      end if

   contains

      !> That of the response there, or at the pole that is nearest to the axis.
      real(dp) function error_near(frequency)
         real(dp), intent(in) :: frequency

         associate (poles => form%poles%values)
            error_near = response_error(form, &
                  [frequency, abs(aimag(poles(minloc(abs(poles%re)))))], t_error, bc_error)
         end associate
         if (options%measure >= measure_hankel) return
         error_near = error_near + bc_error*frobenius(form%d)
      end function error_near
   end subroutine evaluate_form

   !> Makes the reduced model of the two parts, of which the stable one is in the basis of the form,
   !> and holds it against the caller's own. The error of a stable model is nowhere larger in the
   !> right half-plane than its peak, so real points serve but for a sharp resonance.
   subroutine reduce(solver, kept, stable, form, found)
      type(model_solver), intent(in) :: solver
      type(state_space), intent(inout) :: kept, stable
      type(triangular_model), intent(in) :: form
      type(measurement), intent(inout) :: found
      ! The damping of a sharp resonance, and the speed of a slow pole. Beside the gain of the
      ! scaled model, which is about one, the least and the most of the largest value that the error
      ! is judged by.
      real(dp), parameter :: sharp = 1e-4_dp, slow = 1e-2_dp, least = 1e-4_dp, most = 1e2_dp
      complex(dp) :: points(4)
      real(dp) :: sizes(4), errors(4), bounds(4), largest, rounded, growth, damping
      integer :: limbs, order, count, k
      logical :: ok

      limbs = size(stable%a, 3)
      order = solver%order - size(kept%a, 1)
      associate (poles => form%poles%values)
         count = 0
         call add_point(clear_of_kept(0.7_dp))
         if (size(poles) > 0) call add_point(clear_of_kept(min(minval(abs(poles)), slow)))
         ! Projecting a sensitive form rounds away what its correction has gained.
         damping = merge(1.0_dp, sharp, solver%sensitivity > solver%options%tol)
         k = findloc(abs(poles%im) == found%frequency .and. abs(poles%re) < damping*abs(poles%im), &
                     .true., 1)
         if (k > 0) call add_point(cmplx(-poles(k)%re/16, poles(k)%im, dp))
      end associate
      growth = maxval([(kept%a(k, k, 1), k=1, size(kept%a, 1))])
      if (clearly_growing < growth .and. growth < slow) call add_point(clear_of_kept(2*growth))
      bounds = 0
      if (solver%options%measure /= measure_realization) then
         stable = balanced_model(stable, form%t, found%projections, found%values, &
                                 solver%options%discrete)
         bounds = 2*sum(found%values(max(0, order) + 1:size(stable%a, 1)))
      end if
      if (solver%options%measure == measure_residualization .and. size(kept%a) == 0 .and. &
          count > 1) then
         ! The DC gain is to have no error at all.
         points(2) = 0
         bounds(2) = 0
      end if
      largest = min(max(maxval(found%values), merge(least, 0.0_dp, size(kept%a) > 0)), most)
      rounded = 0
      if (solver%options%discrete .and. solver%options%measure /= measure_realization) then
         rounded = rounding_near_one(stable, order, form%poles%values, solver%options%tol)
      end if
      call assemble(kept, stable, order, solver%options, found%reduced, ok)
      if (.not. ok) found%status = overflow
      if (.not. ok) return
      k = count
      call response_errors(solver%packed, solver%options, limbs, found%reduced, &
                           unscaled_poles(points(:k), -stable%time), sizes(:k), errors(:k))
      found%excess = max(rounded/max(maxval(found%values), tiny(most)), &
                         maxval((errors(:k) - scale(bounds(:k), stable%gain)) &
                                /max(sizes(:k) + scale(largest, stable%gain), tiny(most))))

   contains

      subroutine add_point(point)
         complex(dp), intent(in) :: point

         count = count + 1
         points(count) = point
      end subroutine add_point

      !> A point from there on that is not next to a real pole of the kept part.
      complex(dp) function clear_of_kept(start) result(point)
         real(dp), intent(in) :: start
         integer :: i

         point = start
         do while (any([(abs(kept%a(i, i, 1) - point%re) < point%re/10, i=1, size(kept%a, 1))]))
            point = 1.3_dp*point
         end do
      end function clear_of_kept
   end subroutine reduce
end module measures
