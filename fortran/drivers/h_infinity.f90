!> The recursive method of Lanzon, Feng, Anderson and Rotkowitz (2008) for the positive
!> semidefinite stabilizing solution of F(P) = PA + A'P - P (B2 B2' - B1 B1') P + C'C = 0.
module h_infinity
   use attempts, only: attempt_record
   use balancing, only: load_scaled
   use definiteness, only: is_semidefinite
   use dense_dp, only: frobenius, identity, times
   use factorizations, only: semidefinite_factor
   use hidden_modes, only: fixed_modes
   use kinds, only: dp
   use monitors, only: monitor
   use outcomes, only: outcome
   use problems, only: riccati_problem, unpack_problem
   use products, only: finest_level
   use requests, only: data_length, request
   use rescaling, only: diagonal_scaling, scale_solution
   use residuals, only: evaluate, feedback
   use riccati, only: solve_riccati
   use validation, only: check_values
   use vocabulary, only: breakdown, final_verdict_decision, interrupted, method_auto, &
                         method_recursive, no_convergence, not_positive, rejected, success
   implicit none
   private
   public :: solve_recursively

contains

   !> The problem has a diagonal R: 1 for the columns of B2, and -1 for all others.
   !>
   !> If there is no solution the P_k grow for ever, and the paper's stabilizability test need not
   !> notice. So when that test fails, or the steps keep growing or are many, one direct solve
   !> settles whether there is a limit. That is also the answer if the steps creep or break down,
   !> unless the caller has asked for the iterates themselves.
   subroutine solve_recursively(packed, options, answer)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      type(outcome), intent(out) :: answer
      ! The paper's examples end within the first count, and one that needs the second creeps.
      integer, parameter :: patient_steps = 12, creeping_steps = 25, most_steps = 200
      integer, parameter :: growing_steps = 4
      ! The steps converge quadratically, so after one of this size the rest is lost in rounding.
      real(dp), parameter :: last_step = 1e-8_dp
      type(riccati_problem) :: p
      type(feedback) :: f
      type(monitor) :: iteration
      type(request) :: h2_request
      type(outcome) :: inner, limit
      real(dp), allocatable :: x(:, :, :), residual(:, :, :), b1(:, :), b2(:, :)
      real(dp) :: previous
      integer :: status, growth, j
      logical :: has_limit, converged, doubtful, by_default

      call check_values(packed, options, answer%status, answer%argument)
      if (answer%status /= success) return
      if (options%n == 0) then
         call solve_riccati(packed, options, answer)
         return
      end if
      call unpack_problem(packed, options, p)
      b1 = p%b(:, pack([(j, j=1, p%m)], [(p%r(j, j) < 0, j=1, p%m)]))
      b2 = p%b(:, pack([(j, j=1, p%m)], [(p%r(j, j) > 0, j=1, p%m)]))
      allocate (x(p%n, p%n, 2), residual(p%n, p%n, 2), source=0.0_dp)
      call iteration%begin(options, 0.0_dp, most_steps)
      h2_request = request(n=p%n, m=size(b2, 2), embedded=options%embedded)
      by_default = options%refine .and. options%tol == 0 .and. options%max_iter == 0
      has_limit = .false.
      previous = huge(previous)
      growth = 0
      call evaluate_at_x()

      do while (iteration%proceed(status))
         call solve_riccati(h2_problem(), h2_request, inner)
         if (inner%status /= success) then
            status = merge(inner%status, breakdown, inner%status == interrupted)
            if (iteration%count > 1) call look_for_limit()
            exit
         end if
         x(:, :, 1) = x(:, :, 1) + inner%x
         call evaluate_at_x()
         call iteration%record(x(:, :, 1), residual=frobenius(residual(:, :, 1)))

         converged = frobenius(inner%x) <= last_step*frobenius(x(:, :, 1))
         if (converged .or. squared_norm(times("TN", b1, inner%x)) < max(iteration%tol, &
                                                                         tiny(x))) then
            call solve_for_limit(method_recursive, answer)
            status = answer%status
            if (status == success) exit
            ! A loose tolerance can stop far from any solution; then the recursion goes on.
            call look_for_limit()
            if (converged .or. .not. has_limit) exit
         end if
         growth = merge(growth + 1, 0, frobenius(inner%x) > previous)
         previous = frobenius(inner%x)
         if (has_limit .and. by_default .and. iteration%count >= creeping_steps) then
            status = no_convergence
            exit
         end if
         if (has_limit) cycle
         doubtful = growth >= growing_steps .or. iteration%count >= patient_steps
         if (.not. doubtful) doubtful = .not. stabilizable()
         if (doubtful) call look_for_limit()
         if (status /= success) exit
      end do
      if (status == no_convergence .and. options%max_iter == 0) call look_for_limit()
      if (has_limit .and. options%refine .and. all(status /= [success, interrupted])) then
         if (status /= no_convergence .or. options%max_iter == 0) then
            answer = limit
            status = success
         end if
      end if
      if (allocated(limit%trace) .and. status /= success) answer%trace = limit%trace
      answer%status = status
      answer%start%method = method_recursive
      answer%start%iteration = iteration

   contains

      !> F(P) anew, from the data: the shortcut Z B1 B1' Z would keep the errors of earlier steps.
      subroutine evaluate_at_x()
         logical :: ok

         call evaluate(p, x, finest_level(p%n, 2), f, ok, residual)
      end subroutine evaluate_at_x

      !> Z A_k + A_k'Z - Z B2 B2' Z + F(P_k) = 0, where A_k is the closed loop at P_k.
      function h2_problem()
         real(dp), allocatable :: h2_problem(:)

         h2_problem = [transpose(f%loop(:, :, 1)), transpose(b2), residual(:, :, 1), &
                       identity(size(b2, 2))]
      end function h2_problem

      !> Of (A + B1 B1' P, B2), which differs from (A_k, B2) by a feedback.
      logical function stabilizable() result(ok)
         type(riccati_problem) :: pair

         call unpack_problem(h2_problem(), h2_request, pair)
         ok = size(fixed_modes([pair], .false., 1.0_dp)) == 0
      end function stabilizable

      subroutine look_for_limit()
         if (has_limit .or. status == interrupted) return
         call solve_for_limit(method_auto, limit)
         has_limit = limit%status == success
         if (.not. has_limit) status = merge(interrupted, not_positive, limit%status == interrupted)
      end subroutine look_for_limit

      !> Solves the indefinite equation itself. The status is `not_positive` if X is not
      !> semidefinite.
      subroutine solve_for_limit(method, found)
         integer, intent(in) :: method
         type(outcome), intent(out) :: found
         type(request) :: whole
         type(riccati_problem) :: scaled
         type(diagonal_scaling) :: scaling
         real(dp), allocatable :: balanced(:, :)

         whole = request(n=p%n, m=p%m, embedded=options%embedded, has_s=options%has_s, &
                         traces=options%traces, method=method)
         whole%has_x0 = method == method_recursive
         if (whole%has_x0) whole%refine = options%refine
         if (whole%has_x0) whole%tol = options%tol
         call solve_riccati([packed(:data_length(whole)), x(:, :, 1)], whole, found)
         if (found%status /= success) return
         call load_scaled(packed, options, .true., scaled, scaling)
         balanced = found%x
         call scale_solution(balanced, scaling)
         if (is_semidefinite(balanced, 8*options%n*(epsilon(balanced) + found%error))) return
         found%status = not_positive
         if (.not. options%traces) return
         found%trace = [found%trace, attempt_record(final_verdict_decision, outcome=rejected)]
      end subroutine solve_for_limit
   end subroutine solve_recursively

   !> The square of the largest singular value.
   real(dp) function squared_norm(a)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), allocatable :: root(:, :)
      logical :: ok

      squared_norm = frobenius(a)**2
      if (squared_norm == 0) return
      call semidefinite_factor(times("TN", a, a), root, ok)
      if (ok) squared_norm = sum(root(:min(1, size(root, 1)), :)**2)
   end function squared_norm
end module h_infinity
