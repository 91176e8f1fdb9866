!> Coupled Riccati equations and games, as refinement sees them, and their certificate.
module coupled_equations
   use coupled_gains, only: coupled_gain, evaluate_coupled, gain_changes
   use coupled_loops, only: coupled_loop
   use coupled_problems, only: coupled_problem
   use definiteness, only: definiteness_of
   use dense_dp, only: frobenius, identity, times
   use equations, only: candidate, equation, loosest_error
   use kinds, only: dp
   use products, only: finest_level, product_error
   use vocabulary, only: certified, proved, refuted, rejected
   implicit none
   private

   type, public, extends(equation) :: coupled_riccati
      type(coupled_problem), pointer :: problem => null()
      !> Those of the last residual.
      type(coupled_gain) :: gain
      type(coupled_loop) :: loop
      real(dp) :: x_norm = 0
      !> The last correction, and the norm of the residual that it has left.
      real(dp), allocatable :: last(:, :, :)
      real(dp) :: left = 0
   contains
      procedure :: residual => residual_of
      procedure :: linearize, correct, certify, curvature
   end type coupled_riccati

contains

   subroutine residual_of(eq, x, level, residual, ok)
      class(coupled_riccati), intent(inout) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(dp), intent(out), contiguous :: residual(:, :, :)
      logical, intent(out) :: ok

      associate (finest => finest_level(max(size(x, 1), eq%problem%modes), size(x, 3)))
         call evaluate_coupled(eq%problem, x, max(level, finest), eq%gain, residual, ok)
      end associate
      if (.not. ok) return
      call eq%loop%close_with(eq%problem, eq%gain%k)
      if (allocated(eq%problem%owner)) eq%loop%game => eq%problem
      if (allocated(eq%problem%owner)) eq%loop%gain = eq%gain
      eq%x_norm = frobenius(x(:, :, 1))
      eq%terms = sum(term_sizes(eq))*eq%x_norm/size(x, 1) + norm2(eq%problem%w)
   end subroutine residual_of

   !> The operator follows every residual, so only its preconditioner grows old.
   subroutine linearize(eq, ok)
      class(coupled_riccati), intent(inout) :: eq
      logical, intent(out) :: ok
      real(dp), parameter :: near = 1e-6_dp

      ok = eq%steps > 1 .and. eq%change < near
      if (.not. ok) call eq%loop%factor(0.0_dp, ok)
   end subroutine linearize

   !> A solve goes no further than the goal needs.
   subroutine correct(eq, d)
      class(coupled_riccati), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: d(:, :, :)
      real(dp), parameter :: loosest = 1e-3_dp, sharpest = 1e-11_dp

      associate (share => loosest*eq%goal*eq%x_norm/max(frobenius(d(:, :, 1)), tiny(d)))
         d(:, :, 1) = eq%loop%solve(d(:, :, 1), max(min(share, loosest), sharpest), eq%left)
      end associate
      d(:, :, 2:) = 0
      call eq%restore_structure(d)
      eq%last = d(:, :, :1)
   end subroutine correct

   !> The Y with L(Y) = I shows that the loop is stable in mean square, for all that rounding and
   !> the error of the gain can do. It also bounds what a residual does to X. In a game, a stable
   !> loop and a positive curvature make each gain the best response to the others.
   subroutine certify(eq, now)
      class(coupled_riccati), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      real(dp), parameter :: safety = 4, nothing = 1e-20_dp
      real(dp), allocatable :: y(:, :), changes(:, :, :)
      real(dp) :: terms(eq%problem%n), y_norm, moved, condition, exposure, least_gain
      integer :: n, i
      logical :: ok

      now%outcome = rejected
      if (.not. now%error < loosest_error) return
      if (eq%curvature(0.0_dp) /= proved) return
      n = eq%problem%n
      changes = gain_changes(eq%problem, eq%gain, eq%last)
      ok = .true.
      if (associated(eq%loop%game)) then
         eq%loop%game => null()
         call eq%loop%factor(0.0_dp, ok)
      end if
      if (.not. ok) return
      y = reshape(spread(identity(n), 3, eq%problem%modes), [n, n*eq%problem%modes])
      y = eq%loop%solve(y, 0.1_dp/frobenius(y))
      y_norm = maxval(sum(abs(y), 1))
      moved = 0
      condition = 0
      do i = 1, merge(eq%problem%modes, 0, eq%problem%m > 0)
         moved = max(moved, norm2(eq%problem%g(:, n + 1:, :, i))*norm2(changes(:, :, i)))
         condition = max(condition, &
                         sum(abs(eq%gain%inverse(:, :, i)*eq%gain%curvature(:, :, 1, i))))
      end do
      terms = term_sizes(eq)
      if (eq%problem%discrete .or. size(eq%problem%g, 3) > 1) moved = moved*(1 + sqrt(sum(terms)))
      if (.not. eq%loop%is_lyapunov_function(y, safety*y_norm*(epsilon(y)*terms*sqrt(real(n, dp)) &
                                                               + moved))) return
      now%outcome = certified
      ! A gain whose terms cancel to next to nothing counts as zero.
      least_gain = nothing*norm2(matmul(abs(eq%gain%inverse(:, :, 1)), &
                                        norm2(eq%problem%g(:, n + 1:, 1, 1), 1)))*eq%x_norm
      associate (precision => product_error(finest_level(n, now%limbs), n, now%limbs))
         if (eq%relative_size(now%x(:, :, 1), now%x(:, :, 1), exposure) > 0) then
            now%error = now%error + min(y_norm*exposure*(eq%left + precision*eq%terms/n), 1.0_dp)
         end if
         now%gain_error = norm2(changes)/max(norm2(eq%gain%k), least_gain, tiny(y)) &
            + precision*condition
      end associate
   end subroutine certify

   !> Whether every Huu, or in a game each player's own part of it, is positive definite, when its
   !> diagonal may be off by that share.
   integer function curvature(eq, share) result(answer)
      class(coupled_riccati), intent(in) :: eq
      real(dp), intent(in) :: share
      real(dp), allocatable :: own(:, :, :)
      integer, allocatable :: inputs(:)
      integer :: i, j

      answer = proved
      do i = 1, eq%problem%modes
         inputs = [(j, j=1, eq%problem%m)]
         if (allocated(eq%problem%owner)) inputs = pack(inputs, eq%problem%owner == i)
         if (size(inputs) == 0 .or. answer == refuted) cycle
         own = eq%gain%curvature(inputs, inputs, :, i)
         associate (r => eq%problem%w(eq%problem%n + inputs, eq%problem%n + inputs, i))
            answer = min(answer, definiteness_of(own, share*[(abs(own(j, j, 1)) + abs(r(j, j)), &
                                                              j=1, size(inputs))]))
         end associate
      end do
   end function curvature

   !> For each state, the size of the terms in its column of L(X), for an X of norm one.
   function term_sizes(eq) result(sizes)
      class(coupled_riccati), intent(in) :: eq
      real(dp) :: sizes(eq%problem%n), own(eq%problem%n), column(eq%problem%n), jumps
      real(dp), allocatable :: f(:, :)
      integer :: n, i, l

      n = eq%problem%n
      jumps = maxval(sum(abs(eq%problem%p), 2))
      sizes = 0
      do i = 1, eq%problem%modes
         own = merge(1.0_dp, jumps, eq%problem%discrete)
         do l = 1, size(eq%problem%g, 3)
            ! Forming A - BK may cancel, which leaves the errors of its terms.
            f = abs(eq%problem%g(:, :n, l, i))
            if (eq%problem%m > 0) f = f + times("NN", abs(eq%problem%g(:, n + 1:, l, i)), &
                                                abs(eq%gain%k(:, :, i)))
            column = norm2(f, 1)
            if (eq%problem%discrete .or. l > 1) then
               column = column*(norm2(eq%loop%closed%g(:, :, l, i), 1) + epsilon(f)*column)
            end if
            own = own + 2*merge(jumps, 1.0_dp, eq%problem%discrete)*column
         end do
         sizes = max(sizes, own)
      end do
   end function term_sizes
end module coupled_equations
