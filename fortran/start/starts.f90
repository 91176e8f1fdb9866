!> Runs one method on a scaled problem. docs/architecture.md says how to add one.
module starts
   use choices, only: choice
   use dense_dp, only: add_to_diagonal, congruence, frobenius, symmetrize, times
   use doubling_starts, only: doubling_start, exponential_start, single_doubling_start
   use exponential, only: davison_maki
   use kinds, only: dp
   use multifold, only: widened
   use multifold_start, only: run_multifold_start
   use newton, only: run_newton
   use problems, only: riccati_problem
   use qz_method, only: deflating_graph
   use requests, only: request
   use rescaling, only: diagonal_scaling
   use riccati_equations, only: riccati_equation
   use schur_method, only: invariant_graph, laub_matrix
   use sign_function, only: sign_blocks, sign_scaled
   use stabilize, only: regulator_guess, stabilizing_guess
   use standard_forms, only: recover, recovered, reduce, reduce_off_centre, reverse_time, &
                             standard_form, to_continuous
   use start_reports, only: start_report
   use vocabulary, only: bad_guess, breakdown, given_guess, input_basis_doubling, method_auto, &
                         method_davison_maki, method_doubling, method_doubling_exp, &
                         method_eispack, method_line_search, method_newton, method_qz, &
                         method_recursive, method_schur, method_sign, method_sign_blocks, &
                         method_sign_sqrt, multifold_sign, named_method, nudged_down, nudged_up, &
                         off_centre_doubling, single_doubling, singular_r, success, unknown_start
   implicit none
   private
   public :: run_start

   !> Each method's own tolerance is a little above its rounding errors, and its limit on iterations
   !> well above what a problem that it can solve needs.
   real(dp), parameter :: sign_tol = 1e-12_dp, davison_maki_tol = 1e-13_dp
   integer, parameter :: sign_steps = 100, davison_maki_steps = 2000, newton_steps = 200

contains

   !> The first X of an attempt, for a `start` of vocabulary.f90 and a refinement with so many
   !> limbs. `x0` is scaled, and so is `listed`, the caller's choice of eigenvalues. X is allocated
   !> if there is anything to refine, which there may be although the status is a failure.
   subroutine run_start(start, limbs, given, scaling, options, x0, listed, x, report, status)
      integer, intent(in) :: start, limbs
      type(riccati_problem), intent(in), target :: given
      type(diagonal_scaling), intent(in), target :: scaling
      type(request), intent(in) :: options
      real(dp), intent(in), contiguous, optional :: x0(:, :)
      complex(dp), intent(in), optional :: listed(:)
      real(dp), allocatable, intent(out) :: x(:, :, :)
      type(start_report), intent(out) :: report
      integer, intent(out) :: status
      ! Far above rounding, and yet X moves by only 1e-6.
      real(dp), parameter :: nudge = 1e-12_dp
      type(riccati_problem), allocatable, target :: nudged
      type(riccati_problem), pointer :: p
      type(standard_form) :: form
      ! The Y of that form, if a method has found it in place of X.
      real(dp), allocatable :: y(:, :)
      integer :: k
      logical :: has_guess

      p => given
      status = success
      report%is_rough = any(start == [given_guess, single_doubling])
      has_guess = present(x0) .and. any(start == [named_method, nudged_up, nudged_down])
      select case (start)
      case (multifold_sign)
         call run_multifold_start(p, options, limbs/2, x, report, status)
         return
      case (given_guess)
         report%method = method_newton
      case (named_method)
         report%method = options%method
      case (nudged_up, nudged_down)
         ! For one of the two signs, this takes the eigenvalues off the stability boundary.
         nudged = given
         call add_to_diagonal(nudged%q, merge(nudge, -nudge, start == nudged_up) &
                              *max(1.0_dp, frobenius(given%q)))
         p => nudged
         report%method = merge(method_qz, options%method, options%method == method_auto)
      case (single_doubling, input_basis_doubling, off_centre_doubling)
         report%method = method_doubling
      case default
         report%method = start
      end select
      if (start == given_guess .or. report%method == method_recursive) then
         x = widened(x0, 1)
         return
      end if

      ! This is also the check that E, and R in continuous time, are invertible.
      if (start == off_centre_doubling) then
         call reduce_off_centre(p, options%anti, form, status)
      else
         call reduce(p, form, status)
      end if
      if (status /= success .and. .not. (p%discrete .and. status == singular_r)) return
      if (any(report%method == [method_schur, method_eispack, method_qz])) then
         call subspace_start()
      else
         call iterative_start()
      end if
      if (.not. allocated(y)) return
      x = recovered(form, y)
      do k = 1, report%iteration%recorded()
         call recover(form, report%iteration%history(k)%x)
         report%iteration%history(k)%residual = -1
      end do

   contains

      !> Y from the wanted subspace of Laub's matrix, or X from that of the extended pencil.
      subroutine subspace_start()
         real(dp), allocatable :: z(:, :), graph(:, :)
         type(choice) :: wanted
         logical :: by_qz

         by_qz = report%method == method_qz
         wanted = choice(p%n, p%discrete, options%anti, reciprocal=p%discrete .and. .not. by_qz)
         if (present(listed)) wanted%listed = listed
         if (by_qz) then
            call deflating_graph(p, wanted, graph, report%rcond_u11, status)
         else if (status == success) then
            call laub_matrix(form, z, status)
            if (status /= success) return
            call invariant_graph(z, wanted, report%method == method_eispack, options%balance, &
                                 graph, report%rcond_u11, status)
         end if
         if (status /= success) return
         report%asymmetry = frobenius(graph - transpose(graph))/max(frobenius(graph), tiny(graph))
         call symmetrize(graph)
         if (by_qz) x = widened(graph, 1)
         if (.not. by_qz) call move_alloc(graph, y)
      end subroutine subspace_start

      !> Runs the iteration that `report%method` names, from the guess if there is one.
      subroutine iterative_start()
         if (has_guess) then
            call reduce(p, form, status, x0)
            if (status /= success) status = bad_guess
         else if (status == singular_r) then
            call reduce_off_centre(p, options%anti, form, status)
         end if
         if (status == success .and. options%anti) call reverse_time(form, status)
         ! The other methods need the form in continuous time.
         if (all(report%method /= [method_doubling, method_newton, method_line_search])) then
            if (status == success) call to_continuous(form, status)
         end if
         if (status /= success) return
         select case (report%method)
         case (method_doubling)
            if (report%is_rough) call single_doubling_start(options, form, y, report, status)
            if (.not. report%is_rough) call doubling_start(options, form, y, report, status)
         case (method_doubling_exp)
            call exponential_start(options, form, y, report, status)
         case (method_davison_maki)
            call report%iteration%begin(options, davison_maki_tol, davison_maki_steps)
            call davison_maki(form, report%iteration, y, status)
         case (method_sign)
            call report%iteration%begin(options, sign_tol, sign_steps)
            call sign_scaled(form, report%iteration, y, status)
         case (method_sign_blocks, method_sign_sqrt)
            call report%iteration%begin(options, sign_tol, sign_steps)
            call sign_blocks(form, report%method == method_sign_sqrt, report%iteration, y, status)
         case (method_newton, method_line_search)
            call newton_start(line_search=report%method == method_line_search)
         case default
            status = unknown_start
         end select
      end subroutine iterative_start

      !> Newton's method from `x0`, or else from the first of two guesses that stabilizes. The
      !> status is `breakdown` if neither does.
      subroutine newton_start(line_search)
         logical, intent(in) :: line_search
         type(riccati_equation) :: eq
         type(riccati_problem), target :: reversed
         real(dp), allocatable :: iterate(:, :)
         integer :: trial
         logical :: is_reversed, ok

         call eq%set_up(p, scaling, options)
         ! Hewer's iterates converge to a stabilizing Y, so they are taken in reversed time.
         is_reversed = p%discrete .and. options%anti .and. .not. has_guess
         if (is_reversed) then
            reversed = riccati_problem(p%n, p%m, .true., form%a, p%b, form%q, p%r)
            if (allocated(p%e)) reversed%b = times("NN", form%e_inverse, p%b)
            if (allocated(form%centre)) reversed%r = p%r + congruence("T", p%b, form%centre)
            call eq%set_up(reversed, scaling, options)
            eq%options%anti = .false.
         end if
         call report%iteration%begin(options, merge(p%n, 1, line_search)*epsilon(y), newton_steps)
         if (has_guess) then
            iterate = x0
            call run_newton(eq, line_search, report%iteration, iterate, status)
         else
            status = bad_guess
            do trial = 1, 2
               if (trial == 1) call stabilizing_guess(form, iterate, ok)
               if (trial == 2) call regulator_guess(form, iterate, ok)
               if (.not. ok) cycle
               if (.not. is_reversed) call recover(form, iterate)
               call run_newton(eq, line_search, report%iteration, iterate, status)
               if (status /= bad_guess) exit
            end do
            if (status == bad_guess) status = breakdown
         end if
         if (is_reversed) call move_alloc(iterate, y)
         if (allocated(iterate)) x = widened(iterate, 1)
      end subroutine newton_start
   end subroutine run_start
end module starts
