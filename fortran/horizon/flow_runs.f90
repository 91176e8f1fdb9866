!> One run over a finite horizon, in one precision. The work is done on Y = E'XE.
module flow_runs
   use definiteness, only: definiteness_of
   use dense_dp, only: all_finite, frobenius, symmetrize, times
   use error_growth, only: add_rounding, margin, propagate_errors
   use flow_results, only: keep, least_norm, of_gain, of_x, results_by_time
   use interrupts, only: stop_requested
   use kinds, only: dp
   use long_spans, only: advance, flow_equation
   use multifold, only: add_matrix, transposed_limbs, widened
   use multifold_inverse, only: invert_multifold
   use packed_stages, only: given_stages
   use padded_matrices, only: store
   use plain_errors, only: begin_errors, carry_errors, columns_for_errors, sampled_errors
   use plain_steps, only: begin_steps, plain_step, take_plain_step
   use problems, only: riccati_problem
   use products, only: multifold_product
   use rescaling, only: diagonal_scaling
   use schur_forms, only: safety
   use stage_lists, only: stage_data
   use steps, only: has_definite_r, riccati_step, take_step, weight_terms
   use tuning, only: stepwise_span
   use vocabulary, only: interrupted, not_positive, overflow, proved, singular_e, singular_r, &
                         success, unknown
   implicit none
   private
   public :: follow_plainly, follow_discrete, follow_continuous, eliminate_e

   !> The scaled equation of one run, and how far that has got.
   type, public, extends(flow_equation) :: flow_run
      type(diagonal_scaling) :: scaling
      !> The first is allocated if there is an E, and the second in continuous time.
      real(dp), allocatable :: e_inverse(:, :, :), r_inverse(:, :, :)
      !> Whether a step needs a positive definite R + B'XB, and not only an invertible one.
      logical :: must_be_definite = .false.
      type(results_by_time), pointer :: results => null()
      real(dp), allocatable :: y(:, :, :)
      integer :: status = success
      !> Of the last R + B'XB, if that has to be definite.
      integer :: definiteness = unknown
      !> Floors on the relative errors of X and of the gain, in this precision.
      real(dp) :: least(2) = 0
      !> Whether a Riccati map has been applied, and the relative error in K that its rounding
      !> causes.
      logical :: has_used_map = .false.
      real(dp) :: map_error = 0
   end type flow_run

contains

   !> Takes every step in working precision, and estimates the errors of X and of the gain. Where
   !> they are too large it still goes on, so that the next run has results to compare with.
   !>
   !> The data are not scaled. These steps do not pivot, so powers of two would change no digit.
   subroutine follow_plainly(stages, results, estimate)
      type(given_stages), intent(in) :: stages
      type(results_by_time), intent(inout) :: results
      real(dp), intent(out) :: estimate(2)
      integer, parameter :: steps_between_polls = 16
      type(plain_step), target :: step
      type(sampled_errors) :: errors
      integer :: i, k

      ! That rejects a run which is cut short. The driver reports Ctrl-C.
      estimate = 1
      call begin_steps(step, stages, columns_for_errors)
      call begin_errors(errors, step, results%orders(1))
      do i = 1, size(results%times)
         do k = 1, nint(steps_before(results%times, i))
            call take_plain_step(step, stages)
            call carry_errors(errors, step)
         end do
         call store(results%x(:, :, i), step%of%x)
         if (i > size(results%kt, 3)) exit
         call take_plain_step(step, stages)
         call carry_errors(errors, step)
         call store(results%kt(:, :, i), step%of%kt)
         if (mod(i, steps_between_polls) == 0 .or. step%of%x%rows > steps_between_polls) then
            if (stop_requested()) return
         end if
      end do
      results%stored = [size(results%x, 3), size(results%kt, 3)]
      if (step%seems_definite) estimate = [errors%of_x, errors%of_gain]
   end subroutine follow_plainly

   !> The steps that remain to time i, after the one that gave the gain at the time before.
   pure real(dp) function steps_before(to_go, i) result(count)
      real(dp), intent(in) :: to_go(:)
      integer, intent(in) :: i

      count = to_go(i)
      if (i > 1) count = (to_go(i) - to_go(i - 1)) - 1
   end function steps_before

   !> Follows the difference equation. Data that vary have a time for each step.
   subroutine follow_discrete(run)
      type(flow_run), intent(inout) :: run
      type(riccati_step) :: step
      integer :: i, k

      do i = 1, size(run%results%times)
         associate (span => steps_before(run%results%times, i))
            if (span > stepwise_span) then
               run%has_used_map = .true.
               call advance(run%flow_equation, span, run%y, run%status)
            else
               do k = 1, nint(span)
                  if (run%status == success) call step_on(run, i, step)
               end do
            end if
         end associate
         if (run%status == success) call keep_solution(run)
         if (run%status /= success .or. i > size(run%results%kt, 3)) return
         call step_on(run, i, step)
         if (run%status /= success) return
         call keep(run%results, of_gain, step%kt(:, :, 1), run%scaling, run%status)
         if (run%status /= success) return
      end do
   end subroutine follow_discrete

   !> Takes Y over stage k, and leaves the gain in `step`. If that fails, Y stays as it was.
   subroutine step_on(run, k, step)
      type(flow_run), intent(inout) :: run
      integer, intent(in) :: k
      type(riccati_step), intent(inout) :: step
      real(dp), allocatable :: next(:, :, :)
      logical :: is_regular

      allocate (next, mold=run%y)
      call take_step(run%stages, k, run%y, next, step, is_regular)
      if (.not. is_regular) run%status = singular_r
      if (run%must_be_definite) then
         run%definiteness = definiteness_in_step(run, k, step%weight)
         if (.not. (is_regular .and. run%definiteness == proved)) run%status = not_positive
      end if
      if (.not. all_finite(step%weight(:, :, 1))) run%status = overflow
      if (run%status /= success) return
      call carry_rounding(run, k, next(:, :, 1), step)
      call move_alloc(next, run%y)
   end subroutine step_on

   !> Takes the errors over stage k, which has led from Y to `next`, and adds its own.
   !>
   !> Rounding the terms of W = R + B'YB gives K a relative error of about their size times W^-1. K
   !> minimizes the cost, so X has only the square of that. The `border` is the affine terms' state.
   subroutine carry_rounding(run, k, next, step)
      type(flow_run), intent(inout) :: run
      integer, intent(in) :: k
      real(dp), intent(in), contiguous :: next(:, :)
      type(riccati_step), intent(in) :: step
      real(dp) :: precision, in_gain, in_x, sizes(size(next, 1))
      integer :: j

      precision = epsilon(next)**size(run%y, 3)
      associate (y => run%y(:, :, 1), n => size(next, 1) - run%stages%border, &
                 a => run%stages%a(:, :, 1, min(k, size(run%stages%a, 4))), &
                 b => run%stages%b(:, :, 1, min(k, size(run%stages%b, 4))), &
                 q => run%stages%q(:, :, min(k, size(run%stages%q, 3))))
         in_gain = precision*sum(weight_terms(run%stages, k, y) &
                                 *[(abs(step%inverse(j, j, 1)), j=1, size(b, 2))])
         if (size(run%y, 3) > 1) then
            sizes = [(abs(y(j, j)), j=1, size(sizes))]
            call add_rounding(run%errors, precision*sizes)
            call propagate_errors(run%errors, step%loop(:, :, :size(run%y, 3) - 1), &
                             times("NT", times("NN", b, step%inverse(:, :, 1)), b))
            ! With the loop F = A - BK, F'XF may be so far below A'XA that the square counts.
            call add_rounding(run%errors, [(precision*abs(q(j, j)) &
                                           + sum(sizes*(in_gain*a(:, j))**2), j=1, size(sizes))])
         end if
         if (run%has_used_map) then
            ! The map inverts R alone, and its errors then grow in the same way.
            in_gain = safety*in_gain*cheapness_of_control(run%stages, step)
            run%map_error = max(run%map_error, in_gain)
         end if
         in_x = in_gain**2*frobenius(y(:n, :n))/max(frobenius(next(:n, :n)), least_norm, &
                                                    epsilon(q)*frobenius(q(:n, :n)))
         if (all(next(:n, :n) == 0)) in_x = 0
      end associate
      run%least = max(run%least, [min(in_x, 1.0_dp), in_gain])
   end subroutine carry_rounding

   !> Whether W = R + B'YB is positive definite, for all that rounding can have done to it and to Y.
   !> Rounding makes a singular W look definite as often as not.
   integer function definiteness_in_step(run, k, w) result(answer)
      type(flow_run), intent(in) :: run
      integer, intent(in) :: k
      real(dp), intent(in), contiguous :: w(:, :, :)

      associate (y => run%y, precision => epsilon(w)**size(w, 3))
         answer = definiteness_of(w, margin*precision*weight_terms(run%stages, k, abs(y(:, :, 1)) &
            + abs(run%errors%bound(:, :, 1))/precision))
      end associate
      if (answer /= unknown) return
      ! With a definite R, W is accepted as it stands, and its errors lead to more limbs or to a
      ! warning.
      if (.not. has_definite_r(run%stages, k)) return
      if (definiteness_of(w) == proved) answer = proved
   end function definiteness_in_step

   !> How many times R + B'XB is larger than R, along the inputs that have a cost.
   pure real(dp) function cheapness_of_control(stages, step) result(ratio)
      type(stage_data), intent(in) :: stages
      type(riccati_step), intent(in) :: step
      integer :: j

      ratio = 1
      do j = 1, size(stages%r, 1)
         if (stages%r(j, j, 1) /= 0) ratio = max(ratio, abs(step%weight(j, j, 1)/stages%r(j, j, 1)))
      end do
   end function cheapness_of_control

   !> Follows the differential equation.
   subroutine follow_continuous(run)
      type(flow_run), intent(inout) :: run
      real(dp), allocatable :: kt(:, :, :)
      real(dp) :: now, spans(2), terms
      integer :: i, k

      now = 0
      do i = 1, size(run%results%times)
         ! A difference of two times may be rounded, so what is left of it is a second span.
         associate (time => run%results%times(i))
            spans(1) = time - now
            if (time - spans(1) < now) spans(1) = nearest(spans(1), -1.0_dp)
            spans(2) = (time - spans(1)) - now
            now = time
         end associate
         spans = min(scale(spans, -run%scaling%time), huge(now)/4)
         do k = 1, 2
            if (run%status == success) call advance(run%flow_equation, spans(k), run%y, run%status)
         end do
         if (run%status == success) call keep_solution(run)
         if (run%status /= success) return
         associate (stages => run%stages)
            kt = multifold_product("NN", run%y, stages%b(:, :, :, 1))
            if (allocated(stages%s)) call add_matrix(kt, stages%s(:, :, 1))
            kt = multifold_product("NT", kt, run%r_inverse)
            terms = frobenius(run%y(:, :, 1))*frobenius(stages%b(:, :, 1, 1)) &
                    *frobenius(run%r_inverse(:, :, 1))
         end associate
         run%map_error = max(run%map_error, epsilon(now)**size(kt, 3)*terms &
                               /max(frobenius(kt(:, :, 1)), run%results%negligible(1, of_gain)))
         call keep(run%results, of_gain, kt(:, :, 1), run%scaling, run%status)
      end do
   end subroutine follow_continuous

   !> Stores the X that belongs to Y, and polls for Ctrl-C.
   subroutine keep_solution(run)
      type(flow_run), intent(inout) :: run
      real(dp), allocatable :: x(:, :, :)

      if (allocated(run%e_inverse)) then
         x = multifold_product("TN", run%e_inverse, multifold_product("NN", run%y, run%e_inverse))
         call symmetrize(x(:, :, 1))
         call keep(run%results, of_x, x(:, :, 1), run%scaling, run%status)
      else
         call keep(run%results, of_x, run%y(:, :, 1), run%scaling, run%status)
      end if
      if (stop_requested()) run%status = interrupted
   end subroutine keep_solution

   !> Sets up the equation of Y = E'XE for constant data, in the precision of the run, whose `y`
   !> holds X on entry.
   subroutine eliminate_e(p, run)
      type(riccati_problem), intent(in) :: p
      type(flow_run), intent(inout) :: run
      real(dp), allocatable :: a(:, :, :), b(:, :, :), g(:, :, :), e(:, :, :), inverse(:, :, :)
      logical :: ok

      a = widened(p%a, size(run%y, 3))
      b = widened(p%b, size(a, 3))
      g = 0*a
      if (allocated(p%g)) g(:, :, 1) = p%g
      if (allocated(p%e)) then
         e = widened(p%e, size(a, 3))
         run%y = multifold_product("TN", e, multifold_product("NN", run%y, e))
         call move_alloc(e, inverse)
         call invert_multifold(inverse, ok)
         if (.not. ok) run%status = singular_e
         if (.not. ok) return
         a = multifold_product("NN", inverse, a)
         b = multifold_product("NN", inverse, b)
         if (allocated(p%g)) g = multifold_product("NT", multifold_product("NN", inverse, g), &
                                                   inverse)
         run%e_inverse = inverse
      end if
      run%stages = stage_data(1, spread(a, 4, 1), spread(b, 4, 1), spread(p%q, 3, 1), &
                              spread(p%r, 3, 1))
      if (allocated(p%s)) run%stages%s = spread(p%s, 3, 1)
      if (p%discrete) return
      run%r_inverse = widened(p%r, size(a, 3))
      call invert_multifold(run%r_inverse, ok)
      if (.not. ok) run%status = singular_r
      run%hamiltonian = hamiltonian_of(p, a, b, g, run%r_inverse)
   end subroutine eliminate_e

   !> [A, G - B R^-1 B'; -Q, -A'] once S is eliminated, for an A, B and G from which E is
   !> eliminated.
   function hamiltonian_of(p, a, b, g, r_inverse) result(h)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(inout), contiguous :: a(:, :, :), g(:, :, :)
      real(dp), intent(in), contiguous :: b(:, :, :), r_inverse(:, :, :)
      real(dp), allocatable :: h(:, :, :), q(:, :, :), s(:, :, :)

      q = widened(-p%q, size(a, 3))
      if (allocated(p%s)) then
         s = multifold_product("NT", widened(p%s, 1), r_inverse)
         call add_matrix(a, multifold_product("NT", b, s), -1)
         call add_matrix(q, multifold_product("NT", s, widened(p%s, 1)))
      end if
      call add_matrix(g, multifold_product("NT", multifold_product("NT", b, r_inverse), b), -1)
      allocate (h(2*p%n, 2*p%n, size(a, 3)))
      h(:p%n, :p%n, :) = a
      h(:p%n, p%n + 1:, :) = g
      h(p%n + 1:, :p%n, :) = q
      h(p%n + 1:, p%n + 1:, :) = -transposed_limbs(a)
   end function hamiltonian_of
end module flow_runs
