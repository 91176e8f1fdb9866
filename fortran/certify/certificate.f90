!> Decides whether a refined X is the solution that was asked for.
module certificate_dp
   use backend_dp, only: wp
   use dense_dp, only: all_finite, congruence, frobenius, times
   use kinds, only: dp
   use outcomes, only: certified, marginal, rejected
   use patterns_dp, only: data_noise, pattern
   use problem_dp, only: riccati_problem
   use riccati_equation_dp, only: riccati_equation
   use schur_dp, only: decompose
   use schur_types_dp, only: schur_form, spectrum
   use twofold_dp, only: compensated
   implicit none
   private
   public :: certify

   !> How many times larger than their estimates the errors are that the closed loop must survive.
   real(wp), parameter :: safety = 8

contains

   !> Judges the twofold X, whose relative `error` as refinement saw it is raised to what the
   !> precision of the residual allows. Leaves `eq` evaluated and factored at X.
   !>
   !> Newton's method converges to a marginal solution too, through stabilizing iterates. So X is
   !> `certified` only if its poles stay put for every X that its residual cannot rule out.
   !> An X that is not `refined` can be marginal at best.
   subroutine certify(eq, x, refined, error, verdict)
      class(riccati_equation), intent(inout) :: eq
      real(wp), intent(in), contiguous :: x(:, :, :)
      logical, intent(in) :: refined
      real(wp), intent(inout) :: error
      integer, intent(out) :: verdict
      real(wp), allocatable :: residual(:, :), terms(:, :), doubt(:, :)
      logical :: ok

      verdict = rejected
      if (.not. error <= 1e-3_wp) return
      allocate (residual(size(x, 1), size(x, 2)))
      call eq%residual(x, compensated, residual, ok)
      if (ok) call eq%linearize(ok)
      if (.not. ok) return
      terms = term_sizes(eq%p, abs(x(:, :, 1)), abs(eq%f%k(:, :, 1)), loop_terms(eq, x(:, :, 1)))
      if (.not. frobenius(residual) <= 1e-10_wp*frobenius(terms)) return
      if (eq%asked%has_selection) then
         call allow_for_noise()
         if (.not. eq%derivative%singular) verdict = certified
         return
      end if

      if (is_clear(eq, eq%derivative%first) .and. refined) then
         doubt = response(eq, abs(residual) + epsilon(x)**2*terms)
         if (survives(eq, x(:, :, 1), doubt)) then
            verdict = certified
            call allow_for_noise()
            return
         end if
      end if
      associate (margins => eq%margins(eq%derivative%first%values), scale => eq%pole_scale())
         ! Rounding scatters a defective pole on the boundary by a root of the precision.
         if (minval(margins) >= -epsilon(x)**(1/3.0_wp)*scale .and. &
             minval(margins) <= 1e-2_wp*scale) verdict = marginal
      end associate
      ! Linear convergence leaves several times the last step.
      error = 10*error

   contains

      subroutine allow_for_noise()
         if (all(x(:, :, 1) == 0) .and. all(residual == 0)) return
         error = max(error, eq%relative_size(response(eq, epsilon(x)**2*terms), x(:, :, 1)))
      end subroutine allow_for_noise
   end subroutine certify

   !> Whether every pole is on the wanted side by more than rounding in finding it.
   logical function is_clear(eq, poles)
      class(riccati_equation), intent(in) :: eq
      class(spectrum), intent(in) :: poles

      is_clear = all(eq%margins(poles%values) > safety*min(poles%noise, huge(safety)/safety))
   end function is_clear

   !> Whether the closed loop stays clear when X moves by +-doubt, while its computation and the
   !> last bits of A and B are disturbed in either direction.
   logical function survives(eq, x, doubt)
      class(riccati_equation), intent(in) :: eq
      real(wp), intent(in), contiguous :: x(:, :), doubt(:, :)
      real(wp), allocatable :: move(:, :), noise(:, :)
      type(schur_form) :: poles
      integer :: trial

      survives = all_finite(doubt)
      if (.not. survives) return
      move = eq%loop_change(doubt)
      do trial = 0, 3
         if (mod(trial, 2) == 0) then
            move = -move
            noise = epsilon(x)*loop_terms(eq, x)*pattern(eq%p%n, eq%p%n, trial)
            ! Against a huge discrete A no gain survives rounding, yet X is perfectly well defined.
            if (.not. (eq%p%discrete .and. epsilon(1.0_dp)*frobenius(eq%p%a) > 1e-4_wp)) then
               noise = noise + data_noise(eq%p%a, trial + 4) &
                       - times("NN", data_noise(eq%p%b, trial + 8), eq%f%k(:, :, 1))
            end if
         end if
         noise = -noise
         call decompose(eq%f%closed_loop + safety*(move + noise), eq%p%e, .false., poles, survives)
         if (survives) survives = is_clear(eq, poles)
         if (.not. survives) return
      end do
   end function survives

   !> A bound, in the order of symmetric matrices, on the change in X due to any change in the
   !> residual that is within `bound` entry by entry.
   function response(eq, bound) result(d)
      class(riccati_equation), intent(inout) :: eq
      real(wp), intent(in) :: bound(:, :)
      real(wp), allocatable :: d(:, :)
      real(wp) :: weights(size(bound, 1))
      integer :: sweep, i

      ! Any positive weights give a diagonal that dominates. Those that equilibrate are the best.
      weights = 1
      do sweep = 1, 8
         weights = [(sqrt(weights(i))*sqrt(maxval(bound(:, i)/weights)), i=1, size(weights))]
         where (weights == 0) weights = 1
      end do
      allocate (d(size(bound, 1), size(bound, 1)), source=0.0_wp)
      do i = 1, size(weights)
         d(i, i) = weights(i)*sum(bound(:, i)/weights)
      end do
      call eq%correct(d)
   end function response

   !> The moduli of what is summed to give the closed loop.
   function loop_terms(eq, x) result(sizes)
      class(riccati_equation), intent(in) :: eq
      real(wp), intent(in) :: x(:, :)
      real(wp), allocatable :: sizes(:, :)

      if (eq%f%cancels) then
         sizes = abs(eq%f%closed_loop)
         return
      end if
      sizes = abs(eq%p%a) + times("NN", abs(eq%p%b), abs(eq%f%k(:, :, 1)))
      if (allocated(eq%p%g)) sizes = sizes + times("NN", abs(eq%p%g), times_abs_e(eq%p, abs(x)))
   end function loop_terms

   !> The moduli of what is summed to give the residual, from those of X, K and the closed loop.
   function term_sizes(p, x, k, loop) result(sizes)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: x(:, :), k(:, :), loop(:, :)
      real(wp), allocatable :: sizes(:, :)

      if (p%discrete) then
         sizes = (congruence("T", loop, x) + times_abs_e(p, transpose(times_abs_e(p, x))))/2
      else
         sizes = times("TN", loop, times_abs_e(p, x))
      end if
      if (allocated(p%s)) sizes = sizes + times("NN", abs(p%s), k)
      sizes = sizes + transpose(sizes) + abs(p%q) + congruence("T", k, abs(p%r))
   end function term_sizes

   function times_abs_e(p, y) result(ye)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in) :: y(:, :)
      real(wp), allocatable :: ye(:, :)

      ye = y
      if (allocated(p%e)) ye = times("NN", ye, abs(p%e))
   end function times_abs_e
end module certificate_dp
