!> Derivatives of a solution by its data, of any order, by the implicit function theorem.
!>
!> Each part of the unknowns (sweeps.f90) makes that part of the residuals vanish, which is a linear
!> equation in the Jacobian. A gradient is that of the Lagrangian, whose multipliers solve the
!> adjoint equation. If the estimated error is too large, all is done again with more limbs.
module derivatives
   use attempts, only: write_trace
   use dense_dp, only: frobenius
   use formulas, only: f, g, k, one, residual_x, variables, w, x
   use interrupts, only: stop_requested
   use kinds, only: dp
   use linearizations, only: exponents, linearization
   use magnitudes, only: power_of_two, shift_exponents
   use packed_rows, only: nan, place, put
   use patterns, only: pattern
   use plans, only: derivative_plan
   use repetitions, only: computation, findings, repeat_by_plan, repetition
   use requests, only: request
   use rescaling, only: rescaled
   use schema, only: most_slots, slot, slots_of
   use sweeps, only: add_term, operand, part, sweep_backward, sweep_forward, take_symmetric_part
   use vocabulary, only: not_certified, same_start, success
   implicit none
   private
   public :: linearize, differentiate

   !> The residual of an unknown is this many variables after it.
   integer, parameter :: to_residual = residual_x - x

   type, extends(computation) :: derivative_solver
      type(linearization), pointer :: at => null()
      type(request) :: options
      real(dp), pointer, contiguous :: seeds(:), result(:)
      integer, allocatable :: outputs(:)
      !> The results of the last attempt, and the sizes below which they are zero but for rounding.
      type(operand) :: previous(k)
      real(dp) :: floor(k) = 0
   contains
      procedure :: run
   end type derivative_solver

contains

   !> Evaluates and factors the equation. With more than one limb, Newton's method first gives the
   !> solution the digits that rounding has taken.
   subroutine linearize(at, options)
      type(linearization), intent(inout), target :: at
      type(request), intent(in) :: options
      type(part) :: values(0:0)
      integer :: i

      values(0)%of => at%values
      ! Beyond two limbs, the closed loop may depend on digits that the solution did not have at
      ! first.
      do i = 1, merge(at%limbs, 1, at%limbs > 2 .and. at%last == k)
         if (i > 1) call solve_part(at, 0, values, once=.true.)
         call sweep_forward(at%terms, at%limbs, 0, [f, w], values)
         call at%factor([.not. options%adjoint .or. options%directions > 0 .or. at%limbs > 1, &
                         options%adjoint], at%is_factored)
         if (.not. at%is_factored) return
      end do
      if (at%limbs > 1) call solve_part(at, 0, values)
      call sweep_forward(at%terms, at%limbs, 0, [(i, i=residual_x + 2, one - 1)], values)
   end subroutine linearize

   !> `seeds` has `options%directions` changes of the data. `result` gets the mixed derivative of
   !> the unknowns along them. With `options%adjoint`, weights for the unknowns come first in
   !> `seeds`, and `result` gets the gradient of that derivative's weighted sum. `error` is the
   !> largest relative one among its matrices. With `options%traces`, `result` gets the trace.
   subroutine differentiate(at, options, seeds, result, error)
      type(linearization), intent(inout), target :: at
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous, target :: seeds(:)
      real(dp), intent(out), contiguous, target :: result(:)
      real(dp), intent(out) :: error
      type(derivative_solver) :: solver
      type(slot) :: slots(most_slots)
      integer :: i

      slots = slots_of(options)
      solver%outputs = [(i, i=x, at%last)]
      if (options%adjoint) solver%outputs = pack([(i, i=1, g)], slots(:g)%rows > 0)
      solver%n = nint(max(options%n, options%m)*sqrt(2.0_dp)**options%directions)
      solver%at => at
      solver%options = options
      solver%seeds => seeds
      solver%result => result
      result = nan
      ! The estimates are no bounds, so they must stay a digit inside the promise of 1e-8.
      solver%goal = 1e-9_dp
      call repeat_by_plan(derivative_plan, same_start, solver)
      error = solver%errors(1)
      if (options%traces) call write_trace(solver%attempts%trace(), result)
   end subroutine differentiate

   !> Differentiates in the precision of the row.
   subroutine run(work, row, found)
      class(derivative_solver), intent(inout), target :: work
      type(repetition), intent(in) :: row
      type(findings), intent(out) :: found
      ! A result this far below its error in double precision is zero but for rounding.
      real(dp), parameter :: vanishing = 1e-24_dp
      type(linearization), allocatable, target :: other
      type(linearization), pointer :: at
      type(operand) :: new(k)
      real(dp) :: worst(2), own(2)
      integer(place) :: written
      integer :: sense, i, v

      at => work%at
      if (work%attempts%count > 0) then
         other = linearization(at%options, at%terms, at%last, row%limbs, at%scaling, at%values)
         at => other
         do i = 1, merge(k, 0, row%perturbs_data)
            if (.not. allocated(at%values(i)%entries)) cycle
            associate (matrix => at%values(i)%entries(:, :, 1))
               matrix = matrix + epsilon(matrix)*matrix*pattern(size(matrix, 1), size(matrix, 2), i)
            end associate
         end do
         call linearize(at, work%options)
      end if
      found%status = merge(success, not_certified, at%is_factored)
      if (.not. at%is_factored) return
      call run_sweeps(at, work%options, work%seeds, work%outputs, new)
      sense = merge(1, -1, work%options%adjoint)
      worst = 0
      written = 0
      do i = 1, size(work%outputs)
         v = work%outputs(i)
         associate (rows => at%scaling(v)%row, columns => at%scaling(v)%column)
            if (allocated(new(v)%entries)) then
               if (row%limbs == 1 .and. new(v)%error <= huge(own)) then
                  work%floor(v) = vanishing*new(v)%error
               end if
               own = relative_errors(new(v), work%previous(v), work%floor(v), at%scaling(v), sense)
               worst = max(worst, merge(own, huge(own), own <= huge(own)))
               work%previous(v)%entries = new(v)%entries(:, :, :1)
               if (frobenius(new(v)%entries(:, :, 1)) < work%goal(1)*work%floor(v)) then
                  new(v)%entries = 0
               end if
            else
               allocate (new(v)%entries(size(rows), size(columns), 1), source=0.0_dp)
            end if
            call shift_exponents(new(v)%entries(:, :, 1), sense, rows, sense, columns, 0)
         end associate
         if (.not. work%options%traces) call put(new(v)%entries(:, :, 1), work%result, written)
      end do
      found%estimate = [worst(1), 0.0_dp]
      found%distance(1) = worst(2)
   end subroutine run

   !> The estimate that `found` carries and its distance from an earlier result, both relative to
   !> the unscaled matrix. `sense` is 1 for a gradient and -1 for a derivative.
   function relative_errors(found, previous, floor, scaling, sense) result(errors)
      type(operand), intent(in) :: found, previous
      real(dp), intent(in) :: floor
      type(exponents), intent(in) :: scaling
      integer, intent(in) :: sense
      integer :: row(size(scaling%row)), column(size(scaling%column))
      real(dp) :: errors(2), spread_out, norm

      row = sense*scaling%row - maxval(sense*scaling%row)
      column = sense*scaling%column - maxval(sense*scaling%column)
      spread_out = sqrt(mean_square(row)*mean_square(column))
      norm = max(weighted_norm(found%entries(:, :, 1)), floor*spread_out, tiny(norm))
      errors = [found%error*spread_out/norm, huge(norm)]
      if (allocated(previous%entries)) then
         errors(2) = weighted_norm(found%entries(:, :, 1) - previous%entries(:, :, 1))/norm
      end if

   contains

      pure real(dp) function mean_square(shifts)
         integer, intent(in) :: shifts(:)

         mean_square = sum(power_of_two(2*max(shifts, -500)))/size(shifts)
      end function mean_square

      real(dp) function weighted_norm(matrix)
         real(dp), intent(in), contiguous :: matrix(:, :)

         if (spread_out == 1) then
            weighted_norm = frobenius(matrix)
         else
            weighted_norm = frobenius(rescaled(matrix, row, column))
         end if
      end function weighted_norm
   end function relative_errors

   !> `found` gets the last part of the `outputs`, or of their adjoints.
   subroutine run_sweeps(at, options, seeds, outputs, found)
      type(linearization), intent(inout), target :: at
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous :: seeds(:)
      integer, intent(in) :: outputs(:)
      type(operand), intent(out) :: found(k)
      type(operand), allocatable, target :: higher(:, :), gradients(:, :)
      type(part) :: values(0:2**options%directions - 1), adjoints(0:2**options%directions - 1)
      type(operand) :: weights(x:k)
      type(operand), pointer :: last
      integer(place) :: taken
      type(slot) :: slots(most_slots)
      integer :: top, set, i
      logical :: is_symmetric(k)

      top = 2**options%directions - 1
      slots = slots_of(options)
      is_symmetric = [slots(:g)%is_weight, (.false., i=x, k)]
      allocate (higher(variables, top), gradients(variables, 0:merge(top, -1, options%adjoint)))
      taken = 0
      do i = x, merge(at%last, 0, options%adjoint)
         call at%read_variable(i, seeds, taken, -1, weights(i))
      end do
      values(0)%of => at%values
      do set = 1, top
         values(set)%of => higher(:, set)
         do i = 1, merge(g, 0, popcnt(set) == 1)
            if (slots(i)%rows > 0) call at%read_variable(i, seeds, taken, 1, higher(i, set))
            if (is_symmetric(i)) call take_symmetric_part(higher(i, set), at%limbs)
         end do
         call solve_part(at, set, values)
         if (set == top .and. .not. options%adjoint) exit
         call sweep_forward(at%terms, at%limbs, set, [(i, i=residual_x + 2, one - 1)], values)
      end do
      do set = 0, merge(top, -1, options%adjoint)
         adjoints(set)%of => gradients(:, set)
         if (set == 0) call solve_part(at, set, values, adjoints, weights)
         if (set > 0) call solve_part(at, set, values, adjoints)
         call sweep_backward(at%terms, at%limbs, set, outputs, values, adjoints)
      end do
      do i = 1, size(outputs)
         associate (v => outputs(i))
            last => values(top)%of(v)
            if (options%adjoint) last => gradients(v, top)
            if (is_symmetric(v)) call take_symmetric_part(last, at%limbs)
            call move_alloc(last%entries, found(v)%entries)
            found(v)%error = last%error
         end associate
      end do
   end subroutine run_sweeps

   !> Corrects one part of the unknowns until the residuals vanish. With `adjoints`, corrects the
   !> multipliers instead, until the gradient for the unknowns, plus their `weights`, vanishes.
   !> In working precision, or `once`, there is only one pass.
   subroutine solve_part(at, set, values, adjoints, weights, once)
      type(linearization), intent(inout) :: at
      integer, intent(in) :: set
      type(part), intent(in) :: values(0:)
      type(part), intent(in), optional :: adjoints(0:)
      type(operand), intent(in), optional :: weights(x:k)
      logical, intent(in), optional :: once
      ! A step of so few roundings is noise. So is one that gains less than this, or else the
      ! passes will never get there.
      real(dp), parameter :: roundings = 1e4_dp, progress = 0.5_dp
      type(operand), pointer :: unknowns(:)
      type(operand) :: step
      real(dp) :: previous(x:k)
      integer :: pass, i, j
      logical :: is_done

      unknowns(x:) => values(set)%of(x:at%last)
      if (present(adjoints)) unknowns(x:) => adjoints(set)%of(residual_x:at%last + to_residual)
      previous = huge(previous)
      do pass = 1, merge(1, 10*at%limbs, at%limbs == 1 .or. present(once))
         is_done = .true.
         ! A residual is that of the iterate as it stands, whatever its error.
         unknowns%error = 0
         do j = x, at%last
            i = merge(x + at%last - j, j, present(adjoints))
            if (present(adjoints)) then
               call sweep_backward(at%terms, at%limbs, set, [i], values, adjoints)
               if (present(weights)) then
                  call add_term(adjoints(set)%of(i), at%limbs, 1, "NN", weights(i), at%values(one))
               end if
               step = at%correction(i, 2, adjoints(set)%of(i))
            else
               call sweep_forward(at%terms, at%limbs, set, [i + to_residual], values)
               step = at%correction(i, 1, values(set)%of(i + to_residual))
            end if
            call add_term(unknowns(i), at%limbs, 1, "NN", step, at%values(one))
            is_done = is_done .and. &
                      (step%norm <= roundings*unknowns(i)%norm*epsilon(previous)**at%limbs &
                                     .or. (pass > 2 .and. step%norm > progress*previous(i)))
            previous(i) = step%norm
         end do
         if (is_done .or. stop_requested()) exit
      end do
   end subroutine solve_part
end module derivatives
