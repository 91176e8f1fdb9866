!> The central H-infinity controller at one level, for any D11 and in either time domain, and the H2
!> controller as that of an infinite level (Green and Limebeer 1995).
!>
!> The first Riccati equation gives the best control for a known state and disturbance. What is left
!> is to estimate that control, which is the dual problem on a reduced plant.
module central_controllers
   use analysis, only: condition_of, loaded, scaled_problem
   use definiteness, only: definiteness_of
   use dense_dp, only: congruence, frobenius, identity, times, transposed
   use factorizations, only: take_cholesky_factor
   use inverse_dp, only: invert
   use kinds, only: dp
   use multifold, only: add_matrix, widened
   use outcomes, only: outcome
   use pencil_tests, only: popov_function_rules_out
   use problems, only: pack_problem, riccati_problem
   use products, only: multifold_product
   use requests, only: request
   use riccati, only: solve_riccati
   use schur_forms, only: decompose, schur_form, typical_condition
   use stability, only: stability_of
   use vocabulary, only: level_indefinite, level_met, level_passes_through, level_singular, &
                         level_unsolved, proved, refuted, success
   implicit none
   private
   public :: design_central, solve_full_information, dual_plant

   !> x' = Ax + B1 w + B2 u, z = C1 x + D11 w + D12 u, y = C2 x + D21 w.
   type, public :: plant
      real(dp), allocatable :: a(:, :), b1(:, :), b2(:, :), c1(:, :), c2(:, :)
      real(dp), allocatable :: d11(:, :), d12(:, :), d21(:, :)
      logical :: discrete
   end type plant

   !> With r = root_w (w + Kw x) and v = root_u (u + Ku x + coupling (w + Kw x)), the sums over all
   !> time of |z|^2 - level^2 |w|^2 and of |v|^2 - |r|^2 are the same.
   type, public :: law
      !> How the trial has ended, and whether a failure is proved and not merely found.
      integer :: verdict = level_unsolved
      logical :: is_proved = .false.
      real(dp), allocatable :: x(:, :), kw(:, :), ku(:, :), coupling(:, :), root_u(:, :)
      !> The inverses of root_w and root_u.
      real(dp), allocatable :: to_w(:, :), to_u(:, :)
      !> At an infinite level, the square of the least H2 norm.
      real(dp) :: cost = 0
      !> If they were asked for, the condition numbers of the equation and of root_u.
      real(dp) :: conditions(2) = 1
   end type law

   !> What is done beyond the trial itself.
   type, public :: extras
      logical :: proves = .false., conditions = .false.
      !> The controller's D is lowered a little, by a constant free parameter that keeps the level.
      logical :: softens = .false.
   end type extras

contains

   !> The two laws, and if both are met the controller [Ak Bk; Ck Dk] for u = Ky, and the gain L of
   !> its observer. A `level` of zero stands for an infinite one.
   subroutine design_central(p, level, wanted, control, estimation, controller, l)
      type(plant), intent(in) :: p
      real(dp), intent(in) :: level
      type(extras), intent(in) :: wanted
      type(law), intent(out) :: control, estimation
      real(dp), intent(out) :: controller(:, :), l(:, :)
      type(plant) :: reduced
      real(dp), allocatable :: c(:, :), d(:, :)
      integer :: n

      call solve_full_information(p, level, wanted, control)
      if (control%verdict /= level_met) return
      n = size(p%a, 1)
      reduced%discrete = p%discrete
      reduced%a = p%a - times("NN", p%b1, control%kw)
      reduced%b1 = times("NN", p%b1, control%to_w)
      reduced%b2 = p%b2
      reduced%c1 = times("NN", control%root_u, control%ku)
      reduced%c2 = p%c2 - times("NN", p%d21, control%kw)
      reduced%d11 = times("NN", times("NN", control%root_u, control%coupling), control%to_w)
      reduced%d12 = control%root_u
      reduced%d21 = times("NN", p%d21, control%to_w)
      call solve_full_information(dual_plant(reduced), merge(1.0_dp, 0.0_dp, level > 0), wanted, &
                                  estimation)
      if (estimation%verdict /= level_met) return
      if (wanted%softens) then
         estimation%coupling = (1 - softening(estimation, level))*estimation%coupling
      end if
      l = transposed(estimation%ku + times("NN", estimation%coupling, estimation%kw))
      ! Of the estimate of root_u^-1 v, which u is to cancel.
      d = -times("NT", control%to_u, estimation%coupling)
      c = -control%ku - times("NN", d, reduced%c2)
      controller(:n, :n) = reduced%a - times("NN", l, reduced%c2) + times("NN", p%b2, c)
      controller(:n, n + 1:) = l + times("NN", p%b2, d)
      controller(n + 1:, :n) = c
      controller(n + 1:, n + 1:) = d
   end subroutine design_central

   !> The share of its coupling that a law can do without. Every law with v = Qr meets the level, if
   !> the norm of Q is below one. At an infinite level, any Q costs a little.
   real(dp) function softening(found, level) result(share)
      type(law), intent(in) :: found
      real(dp), intent(in) :: level
      real(dp), parameter :: most = 1e-2_dp, norm_of_q = 0.1_dp

      share = most**2.5_dp
      if (level == 0) return
      share = norm_of_q/max(norm_of_q/most, frobenius(times("NN", times("NN", found%root_u, &
                                                            found%coupling), found%to_w)))
   end function softening

   !> The transposed plant, in which estimating is controlling.
   type(plant) function dual_plant(p) result(dual)
      type(plant), intent(in) :: p

      dual%discrete = p%discrete
      dual%a = transposed(p%a)
      dual%b1 = transposed(p%c1)
      dual%b2 = transposed(p%c2)
      dual%c1 = transposed(p%b1)
      dual%c2 = transposed(p%b2)
      dual%d11 = transposed(p%d11)
      dual%d12 = transposed(p%d21)
      dual%d21 = transposed(p%d12)
   end function dual_plant

   !> The best u for known x and w. The weights keep a second limb, since a cross term cancels most
   !> of Q, and a slow pole of a weight depends on what is left.
   subroutine solve_full_information(p, level, wanted, found)
      type(plant), intent(in) :: p
      real(dp), intent(in) :: level
      type(extras), intent(in) :: wanted
      type(law), intent(out) :: found
      real(dp), allocatable :: errors(:, :, :), weights(:, :, :), b(:, :), k(:, :), packed(:)
      type(riccati_problem) :: problem
      type(request) :: options
      type(outcome) :: answer
      type(scaled_problem) :: scaled
      integer :: n, w, first, i

      n = size(p%a, 1)
      w = size(p%b1, 2)
      b = reshape([p%b1, p%b2], [n, w + size(p%b2, 2)])
      errors = widened(reshape([p%c1, p%d11, p%d12], [size(p%c1, 1), n + size(b, 2)]), 2)
      weights = multifold_product("TN", errors, errors(:, :, :1))
      errors = 0*weights
      do i = n + 1, n + w
         errors(i, i, 1) = level**2
      end do
      call add_matrix(weights, errors(:, :, 1), -1)
      if (.not. p%discrete) call factor_weight(weights(n + 1:, n + 1:, 1), w, level, found)
      if (found%verdict /= level_unsolved) return

      ! At an infinite level, the disturbance does not play.
      first = merge(1, w + 1, level > 0)
      problem = riccati_problem(n, size(b, 2) + 1 - first, p%discrete, p%a)
      problem%b = b(:, first:)
      problem%q = weights(:n, :n, 1)
      problem%r = weights(n + first:, n + first:, 1)
      problem%s = weights(:n, n + first:, 1)
      problem%rest%q = weights(:n, :n, 2)
      problem%rest%r = weights(n + first:, n + first:, 2)
      problem%rest%s = weights(:n, n + first:, 2)
      call pack_problem(problem, packed, options)
      options%is_trial = .true.
      options%symmetrizes = .true.
      call solve_riccati(packed, options, answer)
      if (answer%status /= success) then
         if (wanted%proves .and. n > 0) scaled = loaded(packed, options)
         if (wanted%proves .and. n > 0) found%is_proved = popov_function_rules_out(scaled%p, w)
         return
      end if
      weights = weights(n + 1:, n + 1:, :)
      if (p%discrete) then
         call add_matrix(weights, congruence("T", b, answer%x))
         call factor_weight(weights(:, :, 1), w, level, found)
         if (found%verdict == level_singular .and. level > 0) then
            ! With a semidefinite X, the weight of u would be semidefinite.
            found%verdict = level_indefinite
            found%is_proved = is_surely_indefinite(weights(w + 1:, w + 1:, 1), &
                                                   congruence("T", abs(p%b2), abs(answer%x)))
         end if
         if (found%verdict /= level_unsolved) return
      end if
      allocate (k(size(b, 2), n), source=0.0_dp)
      k(first:, :) = transpose(answer%kt)
      found%kw = k(:w, :)
      found%ku = k(w + 1:, :)
      call move_alloc(answer%x, found%x)
      found%verdict = level_met
      if (level > 0) then
         call test_sign(p, found)
      else if (p%discrete) then
         found%cost = sum([(weights(i, i, 1), i=1, w)]) - sum(weights(w + 1:, :w, 1)*found%coupling)
      else
         ! The control cancels what it can of D11.
         associate (b1 => p%b1 - times("NN", p%b2, found%coupling))
            found%cost = sum(b1*times("NN", found%x, b1))
         end associate
      end if
      if (.not. (wanted%conditions .and. n > 0)) return
      found%conditions(1) = condition_of(loaded(packed, options), found%x)
      found%conditions(2) = typical_condition(found%root_u, found%to_u)
   end subroutine solve_full_information

   !> Whether it stays so with a diagonal that is raised by far more than the errors of its `terms`.
   logical function is_surely_indefinite(weight, terms)
      real(dp), intent(in) :: weight(:, :), terms(:, :)
      real(dp), parameter :: raised = 1e-11_dp
      integer :: i

      is_surely_indefinite = definiteness_of(widened(weight, 1), &
            [(raised*(abs(weight(i, i)) + terms(i, i)), i=1, size(weight, 1))]) == refuted
   end function is_surely_indefinite

   !> The block factors of the weight of w and u, which must be positive for u, and then negative
   !> for the first so many inputs, which are w. Otherwise the verdict says which fails.
   subroutine factor_weight(weight, w, level, found)
      real(dp), intent(in) :: weight(:, :), level
      integer, intent(in) :: w
      type(law), intent(inout) :: found
      real(dp), allocatable :: margin(:, :)
      logical :: ok

      found%root_u = weight(w + 1:, w + 1:)
      call take_cholesky_factor(found%root_u, ok)
      found%to_u = found%root_u
      if (ok) call invert(found%to_u, ok)
      if (.not. ok) found%verdict = level_singular
      if (.not. ok) return
      found%coupling = times("TN", found%to_u, weight(w + 1:, :w))
      found%to_w = identity(w)
      if (level > 0) then
         margin = times("TN", found%coupling, found%coupling) - weight(:w, :w)
         found%to_w = margin
         call take_cholesky_factor(found%to_w, ok)
         if (ok) call invert(found%to_w, ok)
         if (.not. ok) then
            found%verdict = level_passes_through
            found%is_proved = is_surely_indefinite(margin, abs(weight(:w, :w)) &
                                                   *typical_condition(found%root_u, found%to_u)**2)
         end if
      end if
      found%coupling = times("NN", found%to_u, found%coupling)
   end subroutine factor_weight

   !> X must be semidefinite. It is so exactly if the law stabilizes the plant without w, which
   !> rounding cannot hide where X is singular.
   subroutine test_sign(p, found)
      type(plant), intent(in) :: p
      type(law), intent(inout) :: found
      type(schur_form) :: loop
      logical :: ok

      if (definiteness_of(widened(found%x, 1)) == proved) return
      call decompose(p%a - times("NN", p%b2, found%ku + times("NN", found%coupling, found%kw)), &
                     vectors=.true., form=loop, ok=ok)
      if (ok) then
         if (stability_of(loop, p%discrete) /= refuted) return
         found%is_proved = stability_of(loop, p%discrete, s=loop%s) == refuted
      end if
      found%verdict = level_indefinite
   end subroutine test_sign
end module central_controllers
