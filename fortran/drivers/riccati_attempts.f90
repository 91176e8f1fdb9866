!> What a scaled Riccati equation supplies to solving.f90: its starts, its certificate, and its
!> outputs.
module riccati_attempts
   use attempts, only: attempt, attempt_log, condition_holds, few
   use certificate, only: certify
   use closed_loops, only: cheapest_solver
   use dense_dp, only: congruence
   use equations, only: candidate, loosest_error
   use input_bases, only: from_input_basis, input_basis, to_input_basis
   use kinds, only: dp
   use multifold, only: add_matrix
   use obstacles, only: cost_is_semidefinite, is_obstructed
   use outcomes, only: outcome, publish_refined, publish_start
   use problems, only: riccati_problem
   use products, only: plain
   use requests, only: request
   use rescaling, only: diagonal_scaling, scale_solution, unscale_solution
   use riccati_equations, only: riccati_equation
   use start_reports, only: start_report
   use starts, only: run_start
   use tuning, only: cheap_control_below, largest_mean_eigenvalue, one_slice_above, single_from, &
                     states_per_input
   use vocabulary, only: bad_guess, bartels_stewart_solver, best_so_far, cheapest, fragile, &
                         if_control_is_cheap, if_guess_pays, if_limbs_may_help, if_single_pays, &
                         input_basis_doubling, interrupted, marginal, no_convergence, overflow, &
                         rejected, same_start, singular_e, singular_r, success, unknown_start
   implicit none
   private

   !> A start, and the error of the X that refinement has made of it.
   type :: first_iterate
      real(dp), allocatable :: x(:, :, :)
      type(start_report) :: report
      real(dp) :: refined_error = huge(1.0_dp)
   end type first_iterate

   type, public, extends(riccati_equation) :: planned_riccati
      !> The caller's request, and the caller's problem with its scaling.
      type(request) :: asked
      type(riccati_problem) :: problem
      type(diagonal_scaling) :: units
      !> The caller's starting X, or the eigenvalues with the selected ones first.
      real(dp), allocatable :: x0(:, :)
      complex(dp), allocatable :: listed(:)
      type(first_iterate) :: last, kept
      !> Allocated while the last start is in that basis, with the X that was refined there.
      type(input_basis), allocatable :: basis
      real(dp), allocatable :: x_in_basis(:, :, :)
      logical :: has_no_obstacle = .false.
      !> The best result, and the status of the last start.
      type(outcome), pointer :: answer => null()
      integer :: status = success
   contains
      procedure :: suits, has_obstacle => search, start, certify => judge, keep
   end type planned_riccati

contains

   !> The conditions of plans.f90 that depend on the data.
   logical function suits(eq, row, so_far)
      class(planned_riccati), intent(in) :: eq
      type(attempt), intent(in) :: row
      class(attempt_log), intent(in) :: so_far
      logical :: accepts_rough_start
      integer :: i

      associate (p => eq%problem, options => eq%asked)
         accepts_rough_start = options%refine .and. .not. options%anti .and. &
                               (allocated(p%e) .eqv. allocated(p%e_inverse))
         select case (row%taken_if)
         case (if_guess_pays)
            ! For a large continuous equation, the Newton steps cost what the guess saves.
            suits = accepts_rough_start .and. options%has_x0 .and. &
                    (p%discrete .or. p%n < single_from)
         case (if_single_pays)
            suits = accepts_rough_start .and. p%discrete .and. p%n >= single_from .and. &
                    states_per_input*p%m >= p%n
            if (suits) suits = sum([(p%a(i, i), i=1, p%n)]) <= largest_mean_eigenvalue*p%n
         case (if_control_is_cheap)
            suits = accepts_rough_start .and. .not. (p%discrete .or. allocated(p%g)) .and. p%m > 0
            if (suits) suits = maxval(abs(p%a)) < cheap_control_below
         case (if_limbs_may_help)
            ! With a semidefinite cost, only an obstacle can keep a solution from existing.
            suits = condition_holds(so_far, row)
            if (.not. suits) suits = cost_is_semidefinite(p)
         case default
            suits = condition_holds(so_far, row)
         end select
      end associate
   end function suits

   logical function search(eq) result(has)
      class(planned_riccati), intent(inout) :: eq

      has = is_obstructed([eq%problem], eq%asked)
      eq%has_no_obstacle = .not. has
   end function search

   !> Makes the start that the row names. An attempt that goes on from another takes its X if that
   !> has some digits, and else its start. With no steps, the start is judged as it stands.
   subroutine start(eq, now)
      class(planned_riccati), intent(inout), target :: eq
      type(candidate), intent(inout) :: now

      if (now%start /= same_start .and. allocated(eq%basis)) deallocate (eq%basis)
      if (now%start == same_start .and. allocated(eq%x_in_basis)) now%x = eq%x_in_basis
      if (allocated(eq%x_in_basis)) deallocate (eq%x_in_basis)
      if (now%start == best_so_far) then
         eq%last = eq%kept
         call eq%riccati_equation%set_up(eq%problem, eq%units, eq%asked)
      end if
      if (all(now%start /= [same_start, best_so_far])) call make_start(eq, now)
      if (now%status /= success) return
      associate (last => eq%last, loop => eq%last%report%loop, n => eq%problem%n)
         now%method = last%report%method
         if (now%solver == cheapest) then
            now%solver = bartels_stewart_solver
            ! Only a stable loop has powers that die out.
            if ((last%report%is_rough .or. loop%squarings > 0) .and. .not. eq%asked%anti) then
               now%solver = cheapest_solver(n, loop)
            end if
         end if
         eq%derivative%solver = now%solver
         eq%derivative%expected = loop
         if (now%solver /= bartels_stewart_solver) now%max_steps = min(now%max_steps, few)
         if (last%refined_error > loosest_error .or. now%max_steps == 0) now%x = last%x
         call eq%riccati_equation%start(now)
         if (allocated(eq%basis)) eq%goal = eq%goal/eq%basis%growth
         if (now%start /= same_start .and. loop%squarings > 0 .and. n > one_slice_above .and. &
             now%limbs == 2) now%level = 1
         if (last%report%is_rough) now%level = plain
         call eq%forget_correction()
         now%error = max(last%report%change, sqrt(epsilon(now%error)))
      end associate
   end subroutine start

   !> The certificate, with X and the gain back in the caller's basis.
   subroutine judge(eq, now)
      class(planned_riccati), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      ! An X this close to a marginal one, after halving its error step by step, is that one.
      real(dp), parameter :: marginal_error = 1e-14_dp

      call certify(eq, now%x, now%max_steps > 0, now%error, now%gain_error, now%outcome)
      if (now%outcome /= rejected .and. allocated(eq%dkt)) call add_matrix(eq%f%kt, eq%dkt)
      if (now%outcome /= rejected .and. allocated(eq%basis)) then
         eq%x_in_basis = now%x
         call from_input_basis(eq%basis, eq%units, now%x, eq%f%kt, now%error)
         now%gain_error = now%gain_error*eq%basis%growth
      end if
      eq%last%refined_error = now%error
      now%is_final = now%outcome >= fragile .and. .not. eq%asked%refine
      if (now%outcome /= marginal) return
      now%is_final = now%error <= marginal_error .and. eq%slow_steps > few
      ! With a semidefinite cost and no obstacle, its poles are merely slow.
      if (now%is_final .and. eq%has_no_obstacle) then
         now%is_final = .not. cost_is_semidefinite(eq%problem)
      end if
   end subroutine judge

   subroutine keep(eq, now, is_kept)
      class(planned_riccati), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      logical, intent(out) :: is_kept

      is_kept = .true.
      if (eq%asked%refine) then
         call publish_refined(eq%riccati_equation, eq%problem, eq%units, now%x(:, :, 1), &
                              now%error, eq%answer)
      else
         call publish_start(eq%riccati_equation, eq%units, eq%last%x, now%x(:, :, 1), now%error, &
                            now%outcome, eq%answer, is_kept)
      end if
      if (.not. is_kept) return
      eq%answer%verdict = now%outcome
      eq%answer%limbs = now%limbs
      eq%answer%gain_error = now%gain_error
      eq%answer%start = eq%last%report
      if (now%is_final) return
      eq%kept = eq%last
      if (allocated(eq%x_in_basis)) eq%kept%x = now%x
   end subroutine keep

   !> Replaces `eq%last`, unless the start fails.
   subroutine make_start(eq, now)
      type(planned_riccati), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      ! Doubling that runs out of iterations at a marginal solution gets this close, or closer.
      real(dp), parameter :: close_enough = 1e-4_dp
      real(dp), allocatable :: x(:, :, :)
      type(riccati_problem), pointer :: p
      type(diagonal_scaling), pointer :: scaling
      integer :: k
      logical :: ok

      p => eq%problem
      scaling => eq%units
      if (now%start == input_basis_doubling) then
         allocate (eq%basis)
         call to_input_basis(p, scaling, eq%basis, ok)
         now%status = merge(success, overflow, ok)
         if (.not. ok) return
         p => eq%basis%p
         scaling => eq%basis%scaling
      end if
      associate (options => eq%asked, report => eq%answer%last_start)
         call run_start(now%start, now%limbs, p, scaling, options, eq%x0, &
                        eq%listed, x, report, eq%status)
         now%method = report%method
         do k = 1, merge(report%iteration%recorded(), 0, allocated(eq%basis))
            associate (past => report%iteration%history(k))
               call unscale_solution(past%x, scaling)
               past%x = congruence("T", eq%basis%u(:, :, 1), past%x)
               call scale_solution(past%x, eq%units)
            end associate
         end do
         now%iterations = report%iteration%count
         now%status = eq%status
         if (now%status == no_convergence .and. options%max_iter == 0) then
            if (report%change < close_enough .and. allocated(x)) now%status = success
         end if
         ! No other start can mend the input.
         now%is_final = any(eq%status == [singular_e, bad_guess, interrupted, unknown_start]) &
                        .or. (eq%status == singular_r .and. .not. p%discrete)
         if (now%status /= success) return
         call move_alloc(x, eq%last%x)
         eq%last%report = report
         eq%last%refined_error = huge(1.0_dp)
         call eq%riccati_equation%set_up(p, scaling, options)
         ! That basis mixes the real and imaginary parts of a complex problem.
         if (allocated(eq%basis)) eq%options%embedded = .false.
      end associate
   end subroutine make_start
end module riccati_attempts
