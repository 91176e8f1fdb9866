!> The way through for every Riccati equation: check, scale, start, refine, certify.
module riccati
   use dense_dp, only: frobenius, symmetrize
   use interrupts, only: stop_requested
   use kinds, only: dp
   use last_resort, only: polish_in_real128, solve_in_real128
   use obstacles, only: is_hopeless
   use outcomes, only: certified, marginal, outcome, rejected, start_report
   use polish_dp, only: polish, publish
   use problem_dp, only: riccati_problem, unpack_problem
   use quick_finish, only: finish_quickly, single_from
   use requests, only: method_auto, method_doubling, method_newton, method_qz, method_recursive, &
                       method_schur, request
   use rescale_dp, only: given_residual_norm, given_solution, scale_problem, scaled_solution
   use residual_dp, only: evaluate, feedback
   use riccati_equation_dp, only: riccati_equation
   use scaling, only: choose_units
   use starts, only: recipe, run_start
   use statuses, only: bad_guess, interrupted, no_convergence, not_certified, on_boundary, &
                       singular_e, singular_r, success
   use twofold_dp, only: compensated, plain, set_twofold
   use unit_systems, only: no_scaling, units
   use validation, only: check_values
   implicit none
   private
   public :: solve_riccati, load

   !> One call's data, scaled, and the best answer so far.
   type :: job
      type(request) :: asked
      type(riccati_problem) :: p
      type(units) :: u
      real(dp), allocatable :: x0(:, :)
      complex(dp), allocatable :: listed(:)
      !> The last start that got as far as refinement, and how it was made.
      real(dp), allocatable :: start(:, :)
      type(start_report) :: report
      integer :: status = success
   end type job

contains

   !> `packed` is as `unpack_problem` reads it, and `guess` as the request says.
   subroutine solve_riccati(packed, guess, asked, answer)
      real(dp), intent(in), contiguous :: packed(:), guess(:)
      type(request), intent(in) :: asked
      type(outcome), intent(out) :: answer
      type(job), target :: work
      logical :: improved

      call check_values(packed, asked, answer%status, answer%argument)
      if (answer%status /= success) return
      if (asked%n == 0) then
         allocate (answer%x(0, 0), answer%k(asked%m, 0))
         answer%verdict = certified
         answer%error = 0
         answer%start%method = merge(method_doubling, asked%method, asked%method == method_auto)
         return
      end if
      if (asked%n >= single_from .and. asked%method == method_auto) then
         call keep_work_arrays_mapped(asked%n)
      end if
      call prepare(packed, guess, asked, work)
      if (asked%method == method_auto) then
         call try_in_turn(work, answer)
      else
         call attempt(recipe(asked%method), work, answer)
      end if

      if (deserves_real128(work, answer)) then
         if (asked%method == method_auto .and. .not. asked%has_selection) then
            call solve_in_real128(packed, work%u, asked, answer)
         end if
         if (allocated(work%start) .and. .not. answer%is_exact() .and. &
             (asked%method /= method_auto .or. asked%has_selection .or. &
              answer%verdict == certified)) then
            call polish_in_real128(packed, work%u, asked, work%start, answer, improved)
            if (improved) call accept(work, answer)
         end if
      end if
      call conclude(work, answer)
   end subroutine solve_riccati

   !> glibc returns freed memory to the system, to be faulted in again by the next array, unless it
   !> has seen a block of about that size. Showing it one, untouched, saves up to 10% of the time.
   subroutine keep_work_arrays_mapped(n)
      integer, intent(in) :: n
      integer, parameter :: largest_that_counts = 4000000
      real(dp), allocatable, volatile :: reserve(:)

      allocate (reserve(min(20*min(n, 1000)**2, largest_that_counts)))
   end subroutine keep_work_arrays_mapped

   !> The problem in the units that suit it, or without `balance` as it was given.
   subroutine load(packed, asked, balance, p, u)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: asked
      logical, intent(in) :: balance
      type(riccati_problem), intent(out) :: p
      type(units), intent(out) :: u

      call unpack_problem(packed, asked, p)
      if (balance) then
         call choose_units(p, u)
         call scale_problem(p, u)
      else
         call no_scaling(p%n, p%m, u)
      end if
   end subroutine load

   subroutine prepare(packed, guess, asked, work)
      real(dp), intent(in), contiguous :: packed(:), guess(:)
      type(request), intent(in) :: asked
      type(job), intent(inout) :: work

      work%asked = asked
      call load(packed, asked, asked%balance .and. .not. asked%is_as_laub(), work%p, work%u)
      if (asked%has_x0) then
         work%x0 = reshape(guess, [asked%n, asked%n])
         call symmetrize(work%x0)
         call scaled_solution(work%x0, work%u)
      else if (asked%has_selection) then
         work%listed = cmplx(scale(guess(1::2), work%u%time), scale(guess(2::2), work%u%time), dp)
      end if
   end subroutine prepare

   !> The methods of "auto", from the fastest to the most tolerant, until one is certified.
   subroutine try_in_turn(work, answer)
      type(job), intent(inout), target :: work
      type(outcome), intent(inout) :: answer
      type(recipe), parameter :: ladder(5) = [recipe(method_doubling, single=.true.), &
                                              recipe(method_doubling), recipe(method_schur), &
                                              recipe(method_qz), &
                                              recipe(method_doubling, off_centre=.true.)]
      integer :: rung
      logical :: done, rough_pays

      ! In continuous time, the corrections that a rough start needs eat up what it saves.
      rough_pays = work%asked%refine .and. (work%p%discrete .or. work%p%n < single_from)
      if (allocated(work%x0) .and. rough_pays) then
         call finish_quickly(work%p, work%u, work%asked, work%x0, .true., &
                             work%p%n >= single_from, answer, done)
         answer%start%method = method_newton
         if (done) return
      end if
      if (allocated(work%x0)) deallocate (work%x0)
      do rung = 1, size(ladder)
         if (work%asked%has_selection .and. ladder(rung)%method == method_doubling) cycle
         if (ladder(rung)%single) then
            if (work%p%n < single_from .or. work%asked%anti .or. .not. rough_pays) cycle
         end if
         call attempt(ladder(rung), work, answer)
         if (answer%verdict == certified .or. .not. worth_going_on(work)) return
      end do
   end subroutine try_in_turn

   !> One start, refined and certified. For a marginal solution a method may be given Q moved a
   !> little either way, which takes the eigenvalues off the boundary for one of the two signs.
   subroutine attempt(how, work, answer)
      type(recipe), intent(in) :: how
      type(job), intent(inout), target :: work
      type(outcome), intent(inout) :: answer
      type(riccati_problem), allocatable :: nudged
      integer :: direction, i

      call start_and_finish(how, work%p, work, answer)
      if (.not. work%asked%marginal .or. how%single) return
      if (work%asked%method == method_auto .and. how%method /= method_qz) return
      do direction = 1, -1, -2
         if (answer%verdict /= rejected .or. .not. worth_going_on(work)) return
         nudged = work%p
         do i = 1, nudged%n
            nudged%q(i, i) = nudged%q(i, i) + direction*1e-12_dp*max(1.0_dp, frobenius(work%p%q))
         end do
         call start_and_finish(how, nudged, work, answer)
      end do
   end subroutine attempt

   subroutine start_and_finish(how, p, work, answer)
      type(recipe), intent(in) :: how
      type(riccati_problem), intent(in) :: p
      type(job), intent(inout), target :: work
      type(outcome), intent(inout) :: answer
      real(dp), allocatable :: x(:, :), start_error
      logical :: done, usable

      if (how%method == method_recursive) then
         x = work%x0
      else
         call run_start(how, p, work%u, work%asked, work%x0, work%listed, x, work%report, &
                        work%status)
      end if
      ! Doubling that runs out of iterations at a marginal solution has got as close as it can.
      usable = work%status == success
      if (work%status == no_convergence .and. work%asked%max_iter == 0) then
         usable = work%report%change < 1e-4_dp
      end if
      if (.not. (usable .and. allocated(x))) return

      done = .false.
      if (p%n >= single_from) then
         call finish_quickly(work%p, work%u, work%asked, x, how%single, .true., answer, done)
      end if
      if (.not. (done .or. how%single)) then
         call finish_quickly(work%p, work%u, work%asked, x, .false., .false., answer, done)
      end if
      if (done) answer%start = work%report
      if (done .or. how%single) return

      call move_alloc(x, work%start)
      if (how%method == method_doubling .and. .not. how%off_centre) then
         start_error = max(work%report%change, sqrt(epsilon(1.0_dp)))
      end if
      call polish(work%p, work%u, work%asked, work%start, answer, done, start_error)
      if (done) call accept(work, answer)
   end subroutine start_and_finish

   !> Credits the answer to the last start. Without refinement the answer becomes that start,
   !> now that a solution is known to be near, provided that its own poles are in place too.
   subroutine accept(work, answer)
      type(job), intent(inout), target :: work
      type(outcome), intent(inout) :: answer
      type(riccati_equation) :: eq
      real(dp), allocatable :: x(:, :, :), residual(:, :), refined(:, :)
      logical :: ok

      answer%start = work%report
      if (work%asked%refine) return
      allocate (x(work%p%n, work%p%n, 2), residual(work%p%n, work%p%n))
      call set_twofold(x, work%start)
      call eq%set_up(work%p, work%u, work%asked)
      call eq%residual(x, compensated, residual, ok)
      if (ok) call eq%linearize(ok)
      if (ok .and. answer%verdict == certified .and. .not. work%asked%has_selection) then
         ok = all(eq%margins(eq%derivative%first%values) > 0)
      end if
      call move_alloc(answer%x, refined)
      deallocate (answer%poles)
      call publish(x(:, :, 1), eq%f%k(:, :, 1), work%u, answer%error, answer)
      answer%error = answer%error + frobenius(answer%x - refined)/max(frobenius(refined), &
                                                                      frobenius(answer%x), tiny(x))
      answer%start_is_kept = .true.
      ! An X that is zero but for rounding has no correct digit, and still solves the equation.
      if (ok .and. answer%error > 0.5_dp .and. work%asked%tol == 0) then
         ok = frobenius(residual) <= 1e-10_dp*frobenius(work%p%q)
      end if
      if (.not. ok) answer = outcome()
   end subroutine accept

   !> False if the input is at fault, or the caller wants to stop.
   logical function worth_going_on(work)
      type(job), intent(in) :: work

      worth_going_on = all(work%status /= [singular_e, bad_guess, interrupted]) .and. &
                       (work%p%discrete .or. work%status /= singular_r)
      if (worth_going_on) worth_going_on = .not. stop_requested()
   end function worth_going_on

   logical function deserves_real128(work, answer) result(deserves)
      type(job), intent(in) :: work
      type(outcome), intent(in) :: answer

      deserves = work%asked%is_small() .and. .not. answer%is_exact()
      if (deserves) deserves = worth_going_on(work)
      if (deserves .and. answer%verdict == rejected .and. .not. work%asked%has_selection) then
         deserves = .not. is_hopeless(work%p, work%asked%anti)
      end if
   end function deserves_real128

   !> Sets the status of a failure, and puts the history in the caller's units.
   subroutine conclude(work, answer)
      type(job), intent(in) :: work
      type(outcome), intent(inout) :: answer
      real(dp), allocatable :: x(:, :, :), residual(:, :)
      type(feedback) :: f
      integer :: k
      logical :: ok

      if (answer%verdict == rejected) then
         answer%start = work%report
         answer%status = merge(not_certified, work%status, work%status == success)
      else if (answer%verdict == marginal .and. .not. work%asked%marginal) then
         answer%status = on_boundary
      end if
      if (stop_requested()) answer%status = interrupted
      do k = 1, answer%start%watch%recorded()
         associate (past => answer%start%watch%history(k))
            if (past%residual < 0) then
               if (k == 1) allocate (x(work%p%n, work%p%n, 2), residual(work%p%n, work%p%n))
               call set_twofold(x, past%x)
               call evaluate(work%p, x, plain, f, residual, ok)
               past%residual = merge(given_residual_norm(residual, work%u), huge(x), ok)
            end if
            call given_solution(past%x, work%u)
         end associate
      end do
   end subroutine conclude
end module riccati
