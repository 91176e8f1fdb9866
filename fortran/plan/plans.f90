!> The policy of every solver: which attempts are made, in which order, and on which condition.
!> The first attempt that is exact ends a plan. docs/architecture.md has a worked trace.
!>
!> A row is taken
!>   if_solver_pays         if its linear solver suits the equation's shape, and is the cheapest
!>   if_any_start           if some attempt has had a start
!>   if_guess_pays          if there is an x0, and it is faster than a cold solve
!>   if_single_pays         if a large discrete equation has many inputs
!>   if_sturdier            if the last attempt had a start, and a less tolerant linear solver
!>   if_marginal_at_best    if doubling gave the last start, and nothing is certified
!>   if_control_is_cheap    if, in continuous time, A is small beside the fastest pole
!>   if_uncertified         if nothing is certified, nor has Newton's method settled on an X that
!>                          looks marginal
!>   if_may_exist           if that is so, and the data show no obstacle
!>   if_nothing_marginal    if the caller accepts a marginal solution, and none is found
!>   if_marginal_may_exist  if that is so, and the data show no obstacle
!>   if_precision_lacked    if the X that it goes on from is the right one, and has half its limbs
!>   if_limbs_may_help      if no obstacle is found, and the sign iteration has not failed to
!>                          converge with fewer limbs
module plans
   use attempts, only: attempt, few, many
   use kinds, only: dp
   use repetitions, only: repetition
   use vocabulary, only: always, bartels_stewart_solver, best_so_far, cheapest, given_guess, &
                         hammarling_factor, hessenberg_schur_solver, if_any_start, &
                         if_control_is_cheap, if_guess_pays, if_limbs_may_help, &
                         if_marginal_at_best, if_marginal_may_exist, if_may_exist, &
                         if_nothing_marginal, if_precision_lacked, if_single_pays, if_solver_pays, &
                         if_sturdier, if_uncertified, input_basis_doubling, method_doubling, &
                         method_qz, method_schur, multifold_sign, named_method, nudged_down, &
                         nudged_up, off_centre_doubling, same_start, single_doubling, &
                         smith_solver, zero
   use vocabulary, only: gmres_solver, implicit_steps, off_centre_steps, recursion, uncoupled_gains
   implicit none
   private

   integer, parameter :: smith = smith_solver, schur_form = bartels_stewart_solver

   !&<
   !> For method="auto".
   type(attempt), parameter, public :: riccati_plan(*) = [ &
      !       start                 solver      limbs steps taken if
      attempt(given_guess,          cheapest,   2,    few,  if_guess_pays), &
      attempt(single_doubling,      cheapest,   2,    few,  if_single_pays), &
      attempt(method_doubling,      cheapest,   2,    few,  always), &
      attempt(same_start,           schur_form, 2,    few,  if_sturdier), &
      attempt(same_start,           schur_form, 2,    0,    if_marginal_at_best), &
      attempt(input_basis_doubling, cheapest,   2,    few,  if_control_is_cheap), &
      attempt(same_start,           schur_form, 2,    few,  if_sturdier), &
      attempt(off_centre_doubling,  cheapest,   2,    few,  if_uncertified), &
      attempt(same_start,           schur_form, 2,    few,  if_sturdier), &
      attempt(method_schur,         schur_form, 2,    few,  if_may_exist), &
      attempt(method_qz,            schur_form, 2,    many, if_may_exist), &
      attempt(nudged_up,            schur_form, 2,    many, if_marginal_may_exist), &
      attempt(nudged_down,          schur_form, 2,    many, if_marginal_may_exist), &
      attempt(best_so_far,          schur_form, 4,    many, if_precision_lacked), &
      attempt(same_start,           schur_form, 8,    many, if_precision_lacked), &
      attempt(multifold_sign,       schur_form, 4,    many, if_limbs_may_help), &
      attempt(multifold_sign,       schur_form, 6,    many, if_limbs_may_help), &
      attempt(multifold_sign,       schur_form, 8,    many, if_limbs_may_help), &
      attempt(multifold_sign,       schur_form, 12,   many, if_limbs_may_help)]

   !> For a trial in a search, where a failure is an answer, and must not cost much more than a
   !> solve.
   type(attempt), parameter, public :: trial_plan(*) = [ &
      attempt(method_doubling,      cheapest,   2,    few,  always), &
      attempt(same_start,           schur_form, 2,    few,  if_sturdier), &
      attempt(input_basis_doubling, schur_form, 2,    few,  if_control_is_cheap), &
      attempt(method_schur,         schur_form, 2,    few,  if_may_exist), &
      attempt(method_qz,            schur_form, 2,    few,  if_may_exist), &
      attempt(off_centre_doubling,  schur_form, 2,    few,  if_may_exist), &
      attempt(best_so_far,          schur_form, 4,    few,  if_precision_lacked), &
      attempt(multifold_sign,       schur_form, 4,    few,  if_limbs_may_help)]

   !> For select=, which only the subspace methods can follow.
   type(attempt), parameter, public :: selection_plan(*) = [ &
      attempt(method_schur,         schur_form, 2,    few,  always), &
      attempt(method_qz,            schur_form, 2,    many, always), &
      attempt(same_start,           schur_form, 4,    many, if_any_start), &
      attempt(same_start,           schur_form, 8,    many, if_precision_lacked)]

   !> For a method that the caller names.
   type(attempt), parameter, public :: named_plan(*) = [ &
      attempt(named_method,         cheapest,   2,    many, always), &
      attempt(same_start,           schur_form, 2,    many, if_sturdier), &
      attempt(same_start,           schur_form, 2,    0,    if_marginal_at_best), &
      attempt(nudged_up,            schur_form, 2,    many, if_nothing_marginal), &
      attempt(nudged_down,          schur_form, 2,    many, if_nothing_marginal), &
      attempt(same_start,           schur_form, 4,    many, if_any_start), &
      attempt(same_start,           schur_form, 8,    many, if_precision_lacked)]

   !> For Lyapunov, Stein and Sylvester equations.
   type(attempt), parameter, public :: linear_plan(*) = [ &
      attempt(zero,                 smith,      2,    few,  if_solver_pays), &
      attempt(zero,   hessenberg_schur_solver,  2,    many, if_solver_pays), &
      attempt(zero,                 schur_form, 2,    many, always), &
      attempt(zero,                 schur_form, 4,    many, always)]

   !> For the Cholesky factor of a Gramian.
   type(attempt), parameter, public :: gramian_plan(*) = [ &
      attempt(hammarling_factor,    schur_form, 2,    0,    always), &
      attempt(same_start,           schur_form, 2,    many, if_any_start), &
      attempt(zero,                 schur_form, 4,    many, always)]

   !> For a periodic Riccati equation. A start has half the limbs.
   type(attempt), parameter, public :: periodic_plan(*) = [ &
      attempt(method_doubling,      schur_form, 2,    few,  always), &
      attempt(off_centre_doubling,  schur_form, 2,    few,  if_uncertified), &
      attempt(best_so_far,          schur_form, 4,    many, if_precision_lacked), &
      attempt(method_doubling,      schur_form, 4,    few,  if_may_exist), &
      attempt(off_centre_doubling,  schur_form, 4,    many, if_limbs_may_help), &
      attempt(off_centre_doubling,  schur_form, 8,    many, if_limbs_may_help), &
      attempt(off_centre_doubling,  schur_form, 12,   many, if_limbs_may_help)]

   !> For a periodic Lyapunov equation.
   type(attempt), parameter, public :: periodic_lyapunov_plan(*) = [ &
      attempt(zero,                 schur_form, 2,    few,  always), &
      attempt(zero,                 schur_form, 4,    many, always), &
      attempt(zero,                 schur_form, 8,    many, always)]

   !> For coupled Riccati and Lyapunov equations.
   type(attempt), parameter, public :: coupled_plan(*) = [ &
      attempt(recursion,          gmres_solver, 2,    few,  always), &
      attempt(uncoupled_gains,    gmres_solver, 2,    many, always), &
      attempt(best_so_far,        gmres_solver, 4,    many, if_precision_lacked)]

   !> For a Nash game.
   type(attempt), parameter, public :: game_plan(*) = [ &
      attempt(recursion,          gmres_solver, 2,    few,  always), &
      attempt(implicit_steps,     gmres_solver, 2,    few,  always), &
      attempt(off_centre_steps,   gmres_solver, 2,    few,  if_uncertified)]

   !&>

   !> For a finite horizon. Riccati steps in one limb estimate their own error. Any other run is
   !> judged by its distance from the one before.
   type(repetition), parameter, public :: flow_plan(*) = [ &
      repetition(limbs=1), repetition(limbs=2), repetition(limbs=3), repetition(limbs=5), &
      repetition(limbs=8)]

   !> For a period in continuous time. The first two rows are mostly enough.
   type(repetition), parameter, public :: periodic_flow_plan(*) = [ &
      repetition(limbs=1, step_tolerance=1.0_dp), repetition(limbs=1, step_tolerance=0.2_dp), &
      repetition(limbs=1, step_tolerance=0.04_dp), repetition(limbs=1, step_tolerance=0.01_dp)]

   !> For the stability, the norms and the Hankel singular values of a model.
   type(repetition), parameter, public :: model_plan(*) = [ &
      repetition(limbs=1), repetition(limbs=2), repetition(limbs=4), repetition(limbs=8)]

   !> For a derivative. Its running error estimate is often a thousand times too large, so the
   !> second row measures the error instead.
   type(repetition), parameter, public :: derivative_plan(*) = [ &
      repetition(limbs=1), repetition(limbs=1, perturbs_data=.true., only_below=1e-5_dp), &
      repetition(limbs=2), repetition(limbs=4), repetition(limbs=8)]
end module plans
