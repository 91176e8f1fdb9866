!> Periodic Riccati and Lyapunov equations in continuous time, by multiple shooting.
!>
!> A sweep over a piece of the period takes X at one end to an image H at the other, and a change Y
!> of that X to the change Phi'Y (I + GY)^-1 Phi, where Phi is the transition matrix of the closed
!> loop and G its Gramian. So the correction of X solves a periodic equation in discrete time, with
!> a stage for each piece. The first X is zero, and the last correction measures the error.
module periodic_flows
   use cycles, only: factor_gramian
   use definiteness, only: is_semidefinite
   use dense_dp, only: all_finite, frobenius, mirror_upper, times
   use equations, only: loosest_error, negligible, stand_in
   use gain_errors, only: gain_goal
   use horizon_outcomes, only: horizon_outcome
   use kinds, only: dp
   use multifold, only: add_matrix, keep_embedded, widened
   use patterns, only: pattern
   use periodic, only: solve_cycle
   use periodic_equations, only: least_gap
   use plans, only: periodic_flow_plan
   use problems, only: riccati_problem
   use products, only: finest_level
   use repetitions, only: computation, findings, one_digit, repeat_by_plan, repetition
   use requests, only: request
   use residuals, only: evaluate, feedback
   use schur_forms, only: decompose, safety, schur_form
   use stage_lists, only: problem_at, stage_data
   use sweep, only: follow_sweep
   use varying_equations, only: part_of, perturb_data, unpack_varying, varying_equation
   use vocabulary, only: best_so_far, cyclic_equation, finite_escape, interrupted, no_convergence, &
                         not_certified, not_positive, overflow, singular_r, success, zero
   implicit none
   private
   public :: solve_periodic_flow

   !> The matrices of a piece's map, along its third index.
   integer, parameter :: image = 1, transition = 2, gramian = 3

   !> The part of an interval between two fractions of its length.
   type :: piece
      integer :: interval
      real(dp) :: from = 0, to = 1
   end type piece

   !> Everything is in the order of the sweeps, which is backward in time for a Riccati equation.
   type, extends(computation) :: shooting
      type(request) :: options
      !> The data are polynomials on each interval between the knots.
      type(varying_equation) :: eq
      real(dp), allocatable :: knots(:)
      type(piece), allocatable :: pieces(:)
      !> X at the beginning of each piece, and whether the next run sweeps from there or from zero.
      real(dp), allocatable :: starts(:, :, :)
      integer :: start = zero
      type(horizon_outcome), pointer :: answer => null()
      !> How far from one the product of any two multipliers is.
      real(dp) :: gap = 0
      !> How far the last run was from the one before, and what rounding has been seen to add.
      real(dp) :: last_distance(2) = huge(1.0_dp), noise(2) = 0
      !> The share of its piece that the last sweep has crossed.
      real(dp) :: crossed = 1
   contains
      procedure :: run
   end type shooting

contains

   !> X and K' at the `knots`, in forward time, and the multipliers of the closed loop.
   subroutine solve_periodic_flow(packed, options, knots, answer)
      real(dp), intent(in), contiguous :: packed(:), knots(:)
      type(request), intent(in) :: options
      type(horizon_outcome), intent(inout), target :: answer
      type(shooting), target :: work
      integer :: order(size(knots)), k

      call unpack_varying(packed, options, work%eq)
      work%options = options
      work%goal = [options%tol/2, max(options%tol/2, gain_goal)]
      order = [(k, k=1, size(knots))]
      if (options%equation == cyclic_equation) order = order(size(order):1:-1)
      work%knots = knots(order)
      work%pieces = [(piece(k), k=1, size(knots) - 1)]
      answer%x = 0
      answer%kt = 0
      work%answer => answer
      call repeat_by_plan(periodic_flow_plan, zero, work)
      answer%status = work%status
      answer%errors = work%errors
      answer%trace = work%attempts%trace()
      ! Sweeps from zero do not refine X, and tell its error only roughly.
      if (answer%status == success .and. &
          answer%errors(1) > merge(loosest_error, one_digit, work%start == zero)) then
         answer%status = not_certified
      end if
      if (answer%status /= success) return
      answer%x = answer%x(:, :, order)
      answer%kt = answer%kt(:, :, order)
   end subroutine solve_periodic_flow

   !> Corrects X. The sweeps cannot start from an X that rounding has made indefinite, as it does
   !> where X has grown by many orders. From then on they start from zero, as the first ones do.
   subroutine run(work, row, found)
      class(shooting), intent(inout), target :: work
      type(repetition), intent(in) :: row
      type(findings), intent(out) :: found
      ! With less, the multipliers would have too few digits to be judged.
      real(dp), parameter :: loosest_tol = 1e-6_dp, most_gain = 30
      real(dp), allocatable :: maps(:, :, :, :)
      real(dp) :: tol
      logical :: is_first

      tol = row%step_tolerance*min(work%options%tol, loosest_tol)
      is_first = work%attempts%count == 0
      ! Runs that share the error of a fit would not show what it does to X.
      if (work%options%degree > 1 .and. .not. is_first) then
         call perturb_data(work%eq, 2*epsilon(tol) + work%options%fit_error, -work%attempts%count)
      end if
      found%status = not_certified
      if (work%start == best_so_far) call shoot(.true.)
      if (found%status == not_certified) work%start = zero
      found%start = work%start
      if (work%start == zero) call shoot(is_first)
      if (is_first .and. found%status == success) work%start = best_so_far
      if (is_first .and. found%status == not_certified) found%status = no_convergence
      ! Sweeps from zero find X anew and do not refine it, so later runs gain only two digits.
      if (work%start == zero .and. found%status == success .and. found%distance(1) > 1) then
         found%status = no_convergence
      end if
      ! Two of them that agree far better than the last two did may have taken the very same steps.
      if (work%start == zero .and. work%attempts%count > 1) then
         found%least = max(found%least, min(work%errors, 1.0_dp) &
                           /merge(1.0_dp, most_gain, work%errors(1) > loosest_error))
      end if
      ! A distance that shorter steps did not shrink is rounding. Only luck gets below it.
      if (found%status == success .and. .not. is_first) then
         found%least = max(found%least, work%noise)
         where (found%distance > work%last_distance/2) work%noise = found%distance
         work%last_distance = found%distance
      end if
      found%is_final = all(found%status /= [success, not_certified])

   contains

      !> Unless the equation `may_be_game`, the image of each piece must be semidefinite. Only then
      !> do sweeps from zero show that X has no finite escape within a piece.
      subroutine shoot(may_be_game)
         logical, intent(in) :: may_be_game
         logical :: is_game
         integer :: k

         call sweep_pieces(work, tol, may_be_game, maps, found%status)
         found%iterations = size(work%pieces)
         if (all(found%status /= [success, singular_r])) found%status = not_certified
         if (found%status /= success) return
         is_game = work%options%m > 0
         if (is_game) is_game = .not. all([(is_semidefinite(maps(:, :, image, k), tol), &
                                            k=1, size(work%pieces))])
         if (is_game .and. .not. may_be_game) found%status = not_certified
         if (found%status == success) call correct(work, maps, is_game, found)
      end subroutine shoot
   end subroutine run

   !> The map of each piece. From zero, a piece is split until its sweep gets through, and no mode
   !> grows so much over it that the map loses digits.
   subroutine sweep_pieces(work, tol, may_be_game, maps, status)
      type(shooting), intent(inout) :: work
      real(dp), intent(in) :: tol
      logical, intent(in) :: may_be_game
      real(dp), allocatable, intent(out) :: maps(:, :, :, :)
      integer, intent(out) :: status
      real(dp), parameter :: most_growth = 100
      ! A sweep that fails is the most costly, so it counts for many pieces.
      integer, parameter :: parts_on_failure = 8, most_parts = 1000, most_pieces = 20000
      integer, parameter :: cost_of_escape = 200, cost_of_failure = 2000
      real(dp), allocatable :: terminal(:, :)
      type(schur_form) :: phi
      type(piece) :: own
      integer :: n, k, parts, j, allowance
      logical :: ok

      n = work%options%n
      allocate (terminal(n, n), maps(n, n, 3, size(work%pieces)), source=0.0_dp)
      allowance = most_pieces + cost_of_failure*size(work%knots)
      k = 1
      do while (k <= size(work%pieces))
         own = work%pieces(k)
         if (work%start /= zero) terminal = work%starts(:, :, k)
         call sweep_piece(work, own, terminal, tol, may_be_game, maps(:, :, :, k), status)
         if (any(status == [interrupted, singular_r, not_positive])) return
         parts = 1
         if (work%start /= zero) then
            if (status /= success) return
         else
            ok = status == success
            if (ok) call decompose(maps(:, :, transition, k), vectors=.false., form=phi, ok=ok)
            if (ok) parts = ceiling(log(max(2.0_dp, maxval(abs(phi%values))))/log(most_growth))
            if (.not. ok) parts = parts_on_failure
            if (status == finite_escape) parts = ceiling(4/max(work%crossed, 4.0_dp/most_parts))
            if (.not. ok) allowance = allowance - merge(cost_of_escape, cost_of_failure, &
                                                        status == finite_escape)
         end if
         if (parts == 1) k = k + 1
         if (parts == 1) cycle
         status = no_convergence
         if (size(work%pieces) + parts > allowance) return
         associate (width => (own%to - own%from)/parts)
            work%pieces = [work%pieces(:k - 1), &
                           (piece(own%interval, own%from + (j - 1)*width, own%from + j*width), &
                            j=1, parts), work%pieces(k + 1:)]
         end associate
         if (size(work%pieces) <= size(maps, 4)) cycle
         maps = reshape(maps, [n, n, 3, 2*size(work%pieces)], pad=[0.0_dp])
      end do
   end subroutine sweep_pieces

   !> The piece as a horizon of its own, with that `terminal` weight.
   subroutine sweep_piece(work, own, terminal, tol, may_be_game, map, status)
      type(shooting), intent(inout) :: work
      type(piece), intent(in) :: own
      real(dp), intent(in) :: terminal(:, :), tol
      logical, intent(in) :: may_be_game
      real(dp), intent(out), contiguous, target :: map(:, :, :)
      integer, intent(out) :: status
      real(dp), allocatable, target :: x(:, :, :), kt(:, :, :)
      type(varying_equation) :: eq
      type(horizon_outcome) :: answer
      integer :: n, j

      n = size(terminal, 1)
      eq = part_of(work%eq, own%interval, own%from, own%to)
      eq%terminal = widened(terminal, 1)
      allocate (x(n, n, 2), kt(n, work%options%m, 2))
      answer = horizon_outcome(x, kt, map(:, :, transition:transition), map(:, :, gramian:))
      associate (first => work%knots(own%interval), last => work%knots(own%interval + 1))
         call follow_sweep(eq, request(tol=tol, is_game=may_be_game), &
                           [0.0_dp, (own%to - own%from)*abs(last - first)], answer)
         work%answer%when = first + own%to*(last - first) + answer%when
         work%crossed = 1 - answer%when/((own%to - own%from)*abs(last - first))
      end associate
      status = answer%status
      if (status == success .and. work%start /= zero) then
         if (answer%errors(1) > loosest_error) status = not_certified
      end if
      if (status /= success) return
      ! An image that is rounded to its start would end the corrections, however much the period
      ! magnifies that rounding. Other last bits in each run let the distance show it.
      map(:, :, image) = x(:, :, 1)*(1 + epsilon(tol)*pattern(n, n, work%attempts%count))
      call mirror_upper(map(:, :, image))
      map(:, :, transition) = transpose(map(:, :, transition))
      do j = 1, merge(size(map, 3), 0, work%options%embedded)
         call keep_embedded(map(:, :, j:j))
      end do
   end subroutine sweep_piece

   !> Solves the discrete equation of the maps, and adds its solution to X. A game may have none,
   !> and maps that are known to a few digits do not repay a search in ever more precision.
   subroutine correct(work, maps, is_game, found)
      type(shooting), intent(inout) :: work
      real(dp), intent(in), contiguous :: maps(:, :, :, :)
      logical, intent(in) :: is_game
      type(findings), intent(inout) :: found
      real(dp), allocatable, target :: starts(:, :, :), y(:, :, :), kt(:, :, :)
      type(stage_data) :: stages
      type(request) :: options
      type(horizon_outcome) :: answer
      real(dp) :: gap
      integer :: k

      options = request(n=work%options%n, m=merge(work%options%n, 0, work%options%m > 0), &
                        discrete=.true., embedded=work%options%embedded, &
                        equation=work%options%equation, steps=size(work%pieces))
      associate (n => options%n, m => options%m, p => options%steps)
         allocate (starts(n, n, p), y(n, n, p), kt(n, m, p), stages%b(n, m, 1, p), &
                   stages%r(m, m, p), source=0.0_dp)
         if (work%start /= zero) starts = work%starts
         stages%period = p
         stages%a = reshape(maps(:, :, transition, :p), [n, n, 1, p])
         stages%q = maps(:, :, image, :p) - cshift(starts, 1, 3)
         ! Runs that left out the same part of a Gramian would share what that does to X.
         do k = 1, merge(p, 0, m > 0)
            call factor_gramian(maps(:, :, gramian, k), options%embedded, &
                                mod(work%attempts%count, 2), stages%b(:, :, 1, k), &
                                stages%r(:, :, k))
         end do
      end associate
      answer = horizon_outcome(y, kt)
      call solve_cycle(stages, options, merge(2, huge(k), is_game), answer)
      if (answer%status /= success) found%status = not_certified
      if (answer%status /= success) return
      ! Rounding changes each map by a last bit, and the period divides that by the gap. A gap that
      ! differs from run to run may be nothing but the error of the sweeps.
      associate (own => answer%poles(::merge(2, 1, options%embedded)))
         gap = least_gap(own, 0*abs(own))
      end associate
      found%least(1) = answer%errors(1) &
                       + epsilon(gap)*options%steps/max(gap, tiny(gap)/epsilon(gap))
      if (.not. gap > safety*abs(gap - work%gap)) found%least(1) = huge(gap)
      work%gap = gap
      work%answer%poles = answer%poles
      work%starts = starts + y
      call keep_results(work, starts, y, found)
   end subroutine correct

   !> X and K' at the knots, and their distance from those of the last run. The gain may depend on
   !> digits that the sum of a first X and its correction Y would lose.
   subroutine keep_results(work, starts, y, found)
      type(shooting), intent(inout) :: work
      real(dp), intent(in), contiguous :: starts(:, :, :), y(:, :, :)
      type(findings), intent(inout) :: found
      real(dp), allocatable :: x(:, :, :), kt(:, :, :), own(:, :, :), last_bits(:, :, :)
      integer, allocatable :: firsts(:)
      type(riccati_problem) :: p
      type(feedback) :: f
      real(dp) :: nominal
      integer :: k
      logical :: ok

      x = work%answer%x
      kt = work%answer%kt
      last_bits = 0*kt
      firsts = [pack([(k, k=1, size(work%pieces))], work%pieces%from == 0), 1]
      do k = 1, size(firsts)
         own = widened(starts(:, :, firsts(k)), 2)
         call add_matrix(own, y(:, :, firsts(k)))
         p = problem_at(work%eq%stage_data, 1 + (k - 1)*work%options%degree)
         p%discrete = .false.
         call evaluate(p, own, finest_level(p%n, 2), f, ok)
         if (ok) ok = all_finite(own(:, :, 1)) .and. all_finite(f%kt(:, :, 1))
         if (.not. ok) found%status = overflow
         if (.not. ok) return
         work%answer%x(:, :, k) = own(:, :, 1)
         work%answer%kt(:, :, k) = f%kt(:, :, 1)
         last_bits(:, :, k) = times("NN", epsilon(x)/8*abs(own(:, :, 1)), &
                                    abs(times("NN", p%b, f%weight_inverse)))
      end do
      ! Each image is rounded. Where the gain cancels, two runs can round it alike by chance.
      found%least(2) = distance(work%answer%kt + last_bits, work%answer%kt, 0.0_dp)
      ! A cross term may leave nothing of Q but rounding errors.
      nominal = maxval(abs(work%eq%q))*abs(work%knots(size(firsts)) - work%knots(1))
      if (.not. allocated(work%eq%s) .or. any(abs(work%answer%x) > negligible*nominal)) nominal = 0
      if (work%attempts%count == 0) return
      found%distance = [distance(work%answer%x, x, stand_in*nominal), &
                        distance(work%answer%kt, kt, 0.0_dp)]
   end subroutine keep_results

   !> The largest relative one at any knot. A matrix that passes through zero is measured by its
   !> neighbours.
   real(dp) function distance(new, old, least_size)
      real(dp), intent(in) :: new(:, :, :), old(:, :, :), least_size
      real(dp) :: sizes(size(new, 3) - 1)
      integer :: k

      sizes = [(frobenius(new(:, :, k)), k=1, size(sizes))]
      sizes = max(sizes, min(cshift(sizes, 1), cshift(sizes, -1)), least_size, tiny(new))
      distance = maxval([(frobenius(new(:, :, k) - old(:, :, k)), k=1, size(sizes))]/sizes)
   end function distance
end module periodic_flows
