!> The way into the driver for coupled Riccati and Lyapunov equations, and for Nash games.
module coupled
   use attempts, only: attempt
   use coupled_bases, only: change_basis, congruent
   use coupled_equations, only: coupled_riccati
   use coupled_gains, only: evaluate_coupled
   use coupled_problems, only: coupled_problem, rescale_by_cost, scale_coupled, unpack_coupled
   use coupled_starts, only: follow_horizon, recur, withdraw_discount
   use dense_dp, only: add_to_diagonal, all_finite, identity, times
   use equations, only: candidate, rounding
   use horizon_outcomes, only: horizon_outcome
   use interrupts, only: stop_requested
   use kinds, only: dp
   use multifold, only: widened
   use outcomes, only: outcome
   use plans, only: coupled_plan, game_plan
   use problems, only: pack_problem, riccati_problem
   use products, only: add_product, finest_level, plain
   use rebasing, only: decompose_rebased
   use requests, only: request
   use rescaling, only: diagonal_scaling, norm_weights, unscale_gain, unscale_solution, &
                        unscaled_poles
   use riccati, only: solve_riccati
   use schur_forms, only: schur_form
   use solving, only: solution, solve_by_plan
   use vocabulary, only: best_so_far, certified, interrupted, no_convergence, not_certified, &
                         not_positive, off_centre_steps, overflow, recursion, refuted, rejected, &
                         rescaling_decision, success, taken, uncoupled_gains, unstable
   implicit none
   private
   public :: solve_coupled

   type, extends(coupled_riccati) :: planned_coupling
      !> The gains of the best X.
      real(dp), allocatable :: k(:, :, :)
      !> Where the last start has ended, which tells the sizes of the states.
      real(dp), allocatable :: cost(:, :)
      !> Why there is no solution, if a start has shown that, and the direction of a growing form.
      integer :: refusal = not_certified
      real(dp), allocatable :: direction(:)
   contains
      procedure :: start, keep
   end type planned_coupling

contains

   !> X and K' of each mode or player, and the poles of a game.
   subroutine solve_coupled(packed, options, owners, answer)
      real(dp), intent(in), contiguous :: packed(:), owners(:)
      type(request), intent(in) :: options
      type(horizon_outcome), intent(inout) :: answer
      integer, parameter :: most_bases = 3
      type(coupled_problem), target :: problem
      type(planned_coupling), target :: eq
      type(diagonal_scaling) :: scaling
      type(solution) :: found
      integer, allocatable :: costs(:)
      real(dp), allocatable :: back(:, :, :)
      integer :: i
      logical :: ok

      call unpack_coupled(packed, options, owners, problem)
      call scale_coupled(problem, options%embedded, scaling, costs)
      eq%problem => problem
      eq%has_symmetric_blocks = .true.
      eq%has_complex_blocks = options%embedded
      call run_plan(eq, scaling%row, found)
      if (.not. found%is_done .and. allocated(eq%cost)) then
         call rescale_by_cost(problem, eq%cost, scaling)
         call run_plan(eq, scaling%row, found)
      end if
      ! A witness holds for data within rounding of these, so none is taken from another basis. A
      ! skewed model can be that near to one and still have a solution, which then overrules it.
      answer%status = eq%refusal
      call move_alloc(eq%direction, answer%direction)
      do i = 1, most_bases
         ok = found%verdict /= certified .and. allocated(eq%cost)
         if (ok) ok = .not. stop_requested()
         if (ok) call change_basis(problem, eq%cost, options%embedded, back, ok)
         if (.not. ok) exit
         call run_plan(eq, 0*scaling%row, found)
         if (found%is_done) exit
      end do
      if (found%verdict == certified) then
         answer%status = success
         if (allocated(answer%direction)) deallocate (answer%direction)
         if (allocated(problem%owner)) call find_poles(problem, eq%k(:, :, 1), options%embedded, &
                                                       answer%poles)
         if (allocated(back)) call take_back(back, scaling%row, eq, found)
      end if
      answer%verdict = found%verdict
      answer%errors = [found%error, found%gain_error]
      answer%trace = found%trace()
      if (stop_requested()) answer%status = interrupted
      if (answer%status /= success) return
      do i = 1, problem%modes
         associate (x => answer%x(:, :, i), kt => answer%kt(:, :, i))
            x = scale(found%x(:, options%n*(i - 1) + 1:options%n*i, 1), -costs(i))
            kt = transpose(eq%k(:, :, i))
            call unscale_solution(x, scaling)
            call unscale_gain(kt, scaling)
            if (.not. (all_finite(x) .and. all_finite(kt))) answer%status = overflow
         end associate
      end do
      answer%poles = unscaled_poles(answer%poles, scaling%time)
   end subroutine solve_coupled

   !> Only the trace is kept of an earlier run. The states have these `units`, as powers of two.
   subroutine run_plan(eq, units, found)
      type(planned_coupling), intent(inout), target :: eq
      integer, intent(in) :: units(:)
      type(solution), intent(inout) :: found
      type(attempt), allocatable :: plan(:)

      if (found%count > 0) call found%note(rescaling_decision, taken)
      found = solution(lines=found%lines, count=found%count)
      eq%refusal = not_certified
      if (allocated(eq%cost)) deallocate (eq%cost)
      call weigh_as_given(eq, units)
      plan = coupled_plan
      if (allocated(eq%problem%owner)) plan = game_plan
      if (.not. eq%problem%discrete) plan = pack(plan, plan%start /= recursion)
      ! The way back from another basis magnifies errors.
      if (allocated(eq%problem%exact_g)) plan%limbs = 4
      call solve_by_plan(plan, eq, nint(eq%problem%n*sqrt(real(eq%problem%modes, dp))), found)
   end subroutine run_plan

   subroutine weigh_as_given(eq, units)
      type(planned_coupling), intent(inout) :: eq
      integer, intent(in) :: units(:)

      call norm_weights(units, eq%row_weight)
      eq%column_weight = [spread(eq%row_weight, 2, eq%problem%modes)]
   end subroutine weigh_as_given

   !> X, the gains and their errors, from the basis in which the state is `back` times x.
   subroutine take_back(back, units, eq, found)
      real(dp), intent(in), contiguous :: back(:, :, :)
      integer, intent(in) :: units(:)
      type(planned_coupling), intent(inout) :: eq
      type(solution), intent(inout) :: found
      real(dp), allocatable :: lengths(:, :)
      real(dp) :: x_error, k_error
      integer :: i

      x_error = max(found%error - rounding, epsilon(rounding)*rounding)*norm2(found%x)
      k_error = (found%gain_error + rounding)*norm2(eq%k)
      found%x = congruent(back, found%x)
      call eq%restore_structure(found%x)
      do i = 1, merge(eq%problem%modes, 0, eq%problem%m > 0)
         eq%k(:, :, i) = times("NN", eq%k(:, :, i), back(:, :, 1))
      end do
      call weigh_as_given(eq, units)
      ! An error of norm one grows to no more than the product of two columns' lengths.
      lengths = spread(norm2(back(:, :, 1), 1), 2, 1)
      found%error = rounding + x_error*eq%relative_size(times("NT", lengths, lengths), &
                                                        found%x(:, :, 1))
      found%gain_error = k_error*norm2(lengths)/max(norm2(eq%k), tiny(k_error))
   end subroutine take_back

   subroutine start(eq, now)
      class(planned_coupling), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      real(dp), allocatable :: x(:, :, :), k(:, :, :), residual(:, :, :)
      logical :: ok

      associate (problem => eq%problem, n => eq%problem%n)
         allocate (x(n, n*problem%modes, 1), source=0.0_dp)
         select case (now%start)
         case (best_so_far)
            x = now%x
            ok = .true.
         case (recursion)
            call recur(problem, x, now%iterations, ok)
         case (uncoupled_gains)
            k = gains_alone(problem, eq%has_complex_blocks)
            call withdraw_discount(problem, k, x, now%iterations, eq%direction, ok)
            if (allocated(eq%direction)) eq%refusal = unstable
            if (ok) call test_curvature()
            now%is_final = eq%refusal /= not_certified
         case default
            if (now%start == off_centre_steps) then
               x = reshape(spread(identity(n), 3, problem%modes), shape(x))
            end if
            call follow_horizon(problem, x, now%iterations, ok)
         end select
      end associate
      if (.not. ok) now%status = no_convergence
      ! A horizon that has failed from an arbitrary terminal cost says less than one from zero.
      ok = ok .or. now%start /= off_centre_steps .or. .not. allocated(eq%cost)
      if (ok .and. all_finite(x(:, :, 1)) .and. any(x /= 0)) eq%cost = x(:, :, 1)
      now%x = x
      call eq%coupled_riccati%start(now)

   contains

      !> No solution is above the cost of stabilizing gains, so none has a larger Huu.
      subroutine test_curvature()
         real(dp), parameter :: error_of_x = 1e-4_dp
         logical :: is_regular

         allocate (residual, mold=x)
         call evaluate_coupled(eq%problem, x, plain, eq%gain, residual, is_regular)
         if (is_regular) ok = eq%curvature(error_of_x) /= refuted
         if (.not. ok) eq%refusal = not_positive
      end subroutine test_curvature
   end subroutine start

   subroutine keep(eq, now, is_kept)
      class(planned_coupling), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      logical, intent(out) :: is_kept

      is_kept = now%outcome > rejected
      if (is_kept) eq%k = eq%gain%k
   end subroutine keep

   !> The gain of each mode as if it had no noise and lasted for ever, or zero if it has none.
   function gains_alone(problem, embedded) result(k)
      type(coupled_problem), intent(in) :: problem
      logical, intent(in) :: embedded
      real(dp), allocatable :: k(:, :, :), packed(:), g(:, :)
      type(riccati_problem) :: alone
      type(request) :: options
      type(outcome), target :: found
      integer :: n, i

      n = problem%n
      allocate (k(problem%m, n, problem%modes), source=0.0_dp)
      alone = riccati_problem(n, problem%m, problem%discrete)
      do i = 1, merge(problem%modes, 0, problem%m > 0)
         g = problem%g(:, :, 1, i)
         if (problem%discrete) g = sqrt(sum(problem%p(i, :)))*g
         if (.not. problem%discrete) call add_to_diagonal(g(:, :n), sum(problem%p(i, :))/2)
         alone%a = g(:, :n)
         alone%b = g(:, n + 1:)
         alone%q = problem%w(:n, :n, i)
         alone%r = problem%w(n + 1:, n + 1:, i)
         alone%s = problem%w(:n, n + 1:, i)
         call pack_problem(alone, packed, options)
         options%embedded = embedded
         options%is_trial = .true.
         call solve_riccati(packed, options, found)
         if (found%status == success) k(:, :, i) = transpose(found%kt)
      end do
   end function gains_alone

   !> Those of A - BK, which is formed without rounding.
   subroutine find_poles(game, k, embedded, poles)
      type(coupled_problem), intent(in) :: game
      real(dp), intent(in), contiguous :: k(:, :)
      logical, intent(in) :: embedded
      complex(dp), intent(inout) :: poles(:)
      real(dp), allocatable :: f(:, :, :)
      type(schur_form) :: form
      logical :: ok

      f = widened(game%g(:, :game%n, 1, 1), 2)
      call add_product(f, -1, "NN", game%g(:, game%n + 1:, 1, 1), k, finest_level(game%n, 2))
      call decompose_rebased(f, embedded=embedded, form=form, ok=ok)
      if (ok) poles = form%values
   end subroutine find_poles
end module coupled
