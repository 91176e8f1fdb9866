!> The steps of a Riccati differential equation whose data vary, and the choice of their lengths.
!>
!> The equation is collocated as it stands. The maps of riccati_maps.f90 would have to resolve the
!> fastest pole of the closed loop in every step once the data vary, and this need not.
module sweep_steps
   use collocation, only: freeze, frozen_loop, lagrange, new_rule, newton_correction, nodes, &
                          points, radau_rule, share_at_end
   use dense_dp, only: add_to_diagonal, all_finite, frobenius, identity, mirror_upper, multiply, &
                       symmetrize, times
   use interrupts, only: stop_requested
   use kinds, only: dp
   use multifold, only: add_matrix, add_transpose, widened
   use products, only: multifold_product
   use varying_equations, only: closed_loop, find_slope, instant, instant_at, term_sizes, &
                                values_in, varying_equation
   use vocabulary, only: finite_escape, interrupted, no_convergence, overflow, singular_r, success
   implicit none
   private
   public :: begin_sweep, begin_piece, find_step, accept_step, norms_of, norms_of_pair, &
             gain_sensitivities, is_too_slow

   !> Errors are measured in X and in the gain, each in several systems of units: the balanced ones,
   !> the caller's, and the balanced ones with the border of affine terms if there is one.
   integer, parameter, public :: of_x = 1, of_gain = 2, balanced = 1, as_given = 2, with_border = 3
   !> How many last bits of its terms a sum may be off by.
   real(dp), parameter :: roundings = 4
   !> The error ratio of a step that has failed outright. It halves the step.
   real(dp), parameter :: failed = 2.0_dp**points

   !> The factors of the rows and columns of X and K' in a norm.
   type :: system_of_units
      real(dp), allocatable :: states(:), inputs(:)
   end type system_of_units

   !> The steps tried in a piece, and the time behind and the norm of X at the last check of their
   !> progress.
   type, public :: progress
      integer :: tries = 0
      real(dp) :: done = 0, norm = 0
   end type progress

   type, public :: stepper
      type(radau_rule) :: rule
      type(system_of_units), allocatable :: units(:)
      !> What a step may add to the relative error.
      real(dp) :: tolerance
      real(dp), allocatable :: x(:, :, :)
      !> The piece, its length, and how much of that is behind. The rounding of its Q, in each norm.
      integer :: piece
      real(dp) :: length, done
      real(dp), allocatable :: q_rounding(:)
      logical :: q_varies
      !> The length that the next step should try, and that for the first step of the next piece.
      real(dp) :: next_h = huge(1.0_dp), first_h = huge(1.0_dp)
      !> Of the step that was found: its length, the data, the increments of X, the closed loop's
      !> transition matrix to two digits, the errors that it adds to X, and B R^-1 at its end.
      real(dp) :: h
      type(instant) :: at(points)
      real(dp), allocatable :: z(:, :, :), phi(:, :), truncation(:, :), rounding(:)
      real(dp), allocatable :: b_r_inverse(:, :)
      !> The diagonal of the terms that it adds up, if none cancel.
      real(dp), allocatable :: terms(:)
      !> The increments and the length of the last step that was accepted.
      real(dp), allocatable :: last_z(:, :, :)
      real(dp) :: last_h = 0
      !> Short steps converge without Newton's method, at a tenth of its cost.
      logical :: is_stiff = .false.
      type(frozen_loop) :: frozen
      !> The steps since the loop was frozen, or -1 if it is to be frozen anew.
      integer :: age = -1
      type(progress) :: so_far
   end type stepper

contains

   !> Starts at the terminal weight.
   type(stepper) function begin_sweep(eq, limbs, tolerance) result(s)
      type(varying_equation), intent(in) :: eq
      integer, intent(in) :: limbs
      real(dp), intent(in) :: tolerance
      integer :: k

      s%rule = new_rule()
      s%x = widened(eq%terminal, limbs)
      s%tolerance = tolerance
      s%q_varies = size(eq%q, 3) > 1
      allocate (s%z(size(s%x, 1)**2, points, limbs))
      allocate (s%units(merge(with_border, as_given, eq%border > 0)))
      do k = 1, size(s%units)
         s%units(k)%states = scale(1.0_dp, merge(-eq%state_shifts, 0, k == as_given))
         s%units(k)%inputs = scale(1.0_dp, merge(eq%input_shifts, 0, k == as_given))
         if (k /= with_border) s%units(k)%states(size(s%x, 1) - eq%border + 1:) = 0
      end do
   end function begin_sweep

   subroutine begin_piece(s, eq, piece, length)
      type(stepper), intent(inout) :: s
      type(varying_equation), intent(in) :: eq
      integer, intent(in) :: piece
      real(dp), intent(in) :: length
      real(dp), allocatable :: q(:, :)
      integer :: k

      s%piece = piece
      s%length = length
      s%done = 0
      s%so_far = progress()
      ! A kink in the data starts a fast transient, as the last kink did.
      s%next_h = min(s%next_h, s%first_h, length)
      if (piece > 1 .and. .not. s%q_varies) return
      q = maxval(abs(values_in(eq, piece, eq%q)), 3)
      s%q_rounding = [(epsilon(length)*weighted_norm(q, s%units(k)%states, s%units(k)%states), &
                       k=1, size(s%units))]
   end subroutine begin_piece

   !> Finds the next step of the piece, as long as its error allows. `accept_step` takes it.
   subroutine find_step(s, eq, status)
      type(stepper), intent(inout) :: s
      type(varying_equation), intent(in) :: eq
      integer, intent(out) :: status
      real(dp), parameter :: safety = 0.8_dp, most_change = 5
      real(dp), parameter :: most_tries = 210000
      real(dp) :: error_ratio, change
      logical :: ends_piece, ok

      do
         status = success
         if (is_too_slow(s%so_far, s%done, s%length, most_tries/size(s%x, 3)**3, &
                         frobenius(s%x(:, :, 1)))) status = no_convergence
         if (s%so_far%tries > most_tries) status = no_convergence
         if (s%next_h <= 8*spacing(s%done) .and. s%next_h < s%length) status = why_stuck(s)
         if (stop_requested()) status = interrupted
         if (status /= success) return
         ends_piece = s%length - s%done <= s%next_h/safety
         s%h = merge(s%length - s%done, min(s%next_h, (s%length - s%done)/2), ends_piece)
         call try_step(s, eq, error_ratio, ok)
         if (.not. ok) status = singular_r
         if (.not. ok) return
         change = min(safety/max(error_ratio, tiny(change))**(1.0_dp/points), most_change)
         if (error_ratio <= 1) exit
         s%next_h = s%h*merge(change, 1/most_change, change > 1/most_change .and. change < 1)
      end do
      if (s%done == 0) s%first_h = merge(change*s%h, huge(change), s%is_stiff .and. s%piece > 1)
      ! A step that was cut short by the end of the piece says little about the next.
      s%next_h = max(merge(s%next_h, 0.0_dp, ends_piece .and. change > 1), change*s%h)
   end subroutine find_step

   !> Counts a try. Every so often, tells whether the rest of the piece would take more than so
   !> many `tries` at this rate. Steps that crawl for no reason follow only rounding. The `norm` is
   !> that of X, or zero if what is followed cannot escape to infinity.
   logical function is_too_slow(so_far, done, length, tries, norm)
      type(progress), intent(inout) :: so_far
      real(dp), intent(in) :: done, length, tries, norm
      integer, parameter :: between_checks = 300
      logical :: will_finish, is_leaving_boundary_layer, x_is_escaping

      so_far%tries = so_far%tries + 1
      is_too_slow = .false.
      if (mod(so_far%tries, between_checks) /= 0) return
      will_finish = (done - so_far%done)*(tries/between_checks) >= length - done
      is_leaving_boundary_layer = done > 2*so_far%done
      x_is_escaping = norm > 10*so_far%norm
      is_too_slow = .not. (will_finish .or. is_leaving_boundary_layer .or. x_is_escaping)
      so_far = progress(so_far%tries, done, norm)
   end function is_too_slow

   !> The steps have shrunk to the last digits of the time. That is a finite escape if X still
   !> changes by much of itself in each, which it does there and nowhere else.
   integer function why_stuck(s) result(status)
      type(stepper), intent(in) :: s
      real(dp), parameter :: much = 1e-3_dp

      status = no_convergence
      if (frobenius(s%x(:, :, 1)) > sqrt(huge(much))*much) status = overflow
      if (s%last_h == 0 .or. s%last_h > s%h/much) return
      if (norm2(s%last_z(:, points, 1)) > much*frobenius(s%x(:, :, 1))) status = finite_escape
   end function why_stuck

   !> Solves for the step of length h. The `error_ratio` is its error over what is allowed, and
   !> grows with the eighth power of h. Not `ok` if R is singular.
   subroutine try_step(s, eq, error_ratio, ok)
      type(stepper), intent(inout) :: s
      type(varying_equation), intent(in) :: eq
      real(dp), intent(out) :: error_ratio
      logical, intent(out) :: ok
      ! The rule would damp a mode that grows by more than e^2 in a step, unseen while it is small.
      real(dp), parameter :: most_growth = 2
      real(dp) :: allowed(2, size(s%units), 2)
      logical :: has_converged
      integer :: i

      error_ratio = failed
      do i = 1, points
         call instant_at(eq, s%piece, (s%done + nodes(i)*s%h)/s%length, size(s%x, 3), s%at(i), ok)
         if (.not. ok) return
      end do
      s%b_r_inverse = times("NN", s%at(points)%b(:, :, 1), s%at(points)%r_inverse(:, :, 1))
      call solve_increments(s, allowed, has_converged)
      if (.not. (has_converged .or. (s%is_stiff .and. s%age == 0))) then
         s%is_stiff = .true.
         s%age = -1
         call solve_increments(s, allowed, has_converged)
      end if
      if (.not. has_converged) s%age = -1
      if (.not. has_converged) return
      s%truncation = reshape(times("NN", s%z(:, :, 1), s%rule%highest), shape(s%x(:, :, 1)))
      if (s%is_stiff) then
         if (s%h*maxval(real(s%frozen%poles, dp)) > most_growth .and. any(s%x /= 0)) return
         s%truncation = s%truncation*share_at_end(s%h*maxval(abs(s%frozen%poles)))
      end if
      error_ratio = maxval(norms_of(s, s%truncation)/allowed(:, :, 2))
      if (.not. error_ratio <= 1) return
      call estimate_transition(s)
      ! The part of the error that is rounding does not grow with the step.
      if (s%is_stiff) error_ratio = error_ratio**2
      if (.not. all_finite(s%phi)) error_ratio = failed
   end subroutine try_step

   !> Moves X to the end of the step that was found.
   subroutine accept_step(s)
      type(stepper), intent(inout) :: s
      real(dp), parameter :: short = 0.3_dp
      integer, parameter :: oldest = 4

      call add_matrix(s%x, reshape(s%z(:, points, :), shape(s%x)))
      s%done = merge(s%length, s%done + s%h, s%h == s%length - s%done)
      s%last_z = s%z
      s%last_h = s%h
      if (s%is_stiff) s%is_stiff = s%h*maxval(abs(s%frozen%poles)) > short
      s%age = merge(s%age + 1, -1, s%is_stiff .and. s%age >= 0 .and. s%age < oldest)
   end subroutine accept_step

   !> Iterates on the increments of X until they are well within the error that is `allowed`.
   subroutine solve_increments(s, allowed, has_converged)
      type(stepper), intent(inout) :: s
      real(dp), intent(out) :: allowed(2, size(s%units), 2)
      logical, intent(out) :: has_converged
      integer, parameter :: most_iterations = 16, quickly = 2
      real(dp), parameter :: well_within = 0.1_dp, slowest_rate = 0.6_dp
      real(dp), allocatable :: x(:, :, :), slope(:, :, :), slopes(:, :, :), d(:, :, :), loop(:, :)
      real(dp), allocatable :: over_step(:, :, :)
      real(dp) :: change, before
      integer :: n, i, iteration

      n = size(s%x, 1)
      allocate (x, slope, mold=s%x)
      allocate (slopes, d, mold=s%z)
      if (size(x, 3) > 1) then
         over_step = multifold_product("NN", s%rule%integration, widened(s%h*identity(points), 1))
      end if
      call predict(s)
      before = huge(s%h)
      do iteration = 1, most_iterations
         do i = 1, points
            call at_point(n, size(x, 3), i, s%x, s%z, x)
            call find_slope(s%at(i), x, slope)
            call put_column(n, size(x, 3), i, slope, slopes)
         end do
         if (size(x, 3) == 1) then
            d = s%z
            call multiply("NN", slopes(:, :, 1), s%rule%integration(:, :, 1), d(:, :, 1), s%h, &
                          -1.0_dp)
         else
            d = multifold_product("NN", slopes, over_step)
            call add_matrix(d, s%z, -1)
         end if
         if (s%is_stiff .and. s%age < 0) then
            if (.not. allocated(loop)) allocate (loop(n, n))
            call closed_loop(s%at(points/2), loop)
            call freeze(loop, s%frozen, has_converged)
            if (.not. has_converged) return
            s%age = 0
         end if
         has_converged = .false.
         if (.not. all_finite(d(:, :, 1))) return
         if (s%is_stiff) call newton_correction(s%rule, s%frozen, s%h, .true., d(:, :, 1))
         if (s%is_stiff) call symmetrize_columns(n, points, d)
         call add_matrix(s%z, d(:, :, 1))
         call at_point(n, size(x, 3), points, s%x, s%z, x)
         allowed = allowed_errors(s, x(:, :, 1))
         ! A correction is a double, and no later one removes the rounding of the last.
         s%rounding = s%rounding + epsilon(s%h)*sum(abs(reshape(d(:, points, 1), [n, n])), 1)
         change = largest_change(n, d)
         has_converged = change <= well_within
         if (iteration > quickly .and. s%age > 0) s%age = -1
         if (has_converged) return
         ! What no longer shrinks is rounding, unless it is large.
         if (iteration > 3 .and. .not. change < slowest_rate*before) exit
         before = change
      end do
      has_converged = change <= 1

   contains

      real(dp) function largest_change(n, d)
         integer, intent(in) :: n
         real(dp), intent(in) :: d(n, n, points)

         largest_change = maxval(max(norms_of(s, d(:, :, points)), &
                                     norms_of(s, d(:, :, points/2)))/allowed(:, :, 1))
      end function largest_change
   end subroutine solve_increments

   !> The errors that a step to this X may have: the tolerance, and what rounding makes anyway. The
   !> first set is for the iteration. The second is for the truncation, which also feels the
   !> rounding of the data to doubles.
   function allowed_errors(s, x) result(allowed)
      type(stepper), intent(inout) :: s
      real(dp), intent(in), contiguous :: x(:, :)
      real(dp) :: allowed(2, size(s%units), 2), terms(size(x, 1), 2), roots(size(x, 1))
      real(dp) :: sensitivity(size(s%units)), sizes(2), noise(2), fast, least
      integer :: k, j

      fast = s%h
      if (s%is_stiff) fast = s%h/max(1.0_dp, s%h*maxval(abs(s%frozen%poles)))
      terms = term_sizes(s%at(points), x, s%h, fast)
      s%terms = sum(terms, 2)
      s%rounding = epsilon(s%h)**size(s%x, 3)*s%terms
      roots = sqrt(terms(:, 1))
      sensitivity = gain_sensitivities(s)
      do k = 1, size(s%units)
         associate (w => s%units(k)%states, u => s%units(k)%inputs)
            sizes(of_x) = max(weighted_norm(x, w, w), weighted_norm(s%x(:, :, 1), w, w))
            sizes(of_gain) = weighted_norm(s%at(points)%kt(:, :, 1), w, u)
            ! An entry of X is rounded by no more than the geometric mean of two on the diagonal.
            noise = [sum((terms(:, 1) + terms(:, 2))*w*w), 0.0_dp]
            do j = 1, size(u)
               noise(of_gain) = noise(of_gain) + u(j)*sum(roots*abs(s%b_r_inverse(:, j)))
            end do
            noise(of_gain) = noise(of_gain)*sum(roots*w)
         end associate
         least = s%h*s%q_rounding(k)*merge(1, 0, s%q_varies) + tiny(s%h)/epsilon(s%h)
         sizes = s%tolerance*sizes + least*[1.0_dp, sensitivity(k)] + tiny(s%h)
         allowed(:, k, 1) = sizes + roundings*epsilon(s%h)**size(s%x, 3)*noise
         allowed(:, k, 2) = sizes + roundings*epsilon(s%h)*noise
      end do
   end function allowed_errors

   !> The norms of a change in X, and of the change in the gain that it makes.
   function norms_of(s, change) result(norms)
      type(stepper), intent(in) :: s
      real(dp), intent(in), contiguous :: change(:, :)
      real(dp) :: norms(2, size(s%units))

      norms = norms_of_pair(s, change, times("NN", change, s%b_r_inverse))
   end function norms_of

   !> The norms of an X and of a K', in each system of units.
   function norms_of_pair(s, x, kt) result(norms)
      type(stepper), intent(in) :: s
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      real(dp) :: norms(2, size(s%units))
      integer :: k

      do k = 1, size(s%units)
         norms(of_x, k) = weighted_norm(x, s%units(k)%states, s%units(k)%states)
         norms(of_gain, k) = weighted_norm(kt, s%units(k)%states, s%units(k)%inputs)
      end do
   end function norms_of_pair

   !> The norm of B R^-1, by which the gain changes with X.
   function gain_sensitivities(s) result(norms)
      type(stepper), intent(in) :: s
      real(dp) :: norms(size(s%units)), inverse(size(s%x, 1))
      integer :: k

      do k = 1, size(s%units)
         inverse = 1/merge(s%units(k)%states, 1.0_dp, s%units(k)%states > 0)
         norms(k) = weighted_norm(s%b_r_inverse, inverse, s%units(k)%inputs)
      end do
   end function gain_sensitivities

   !> The Frobenius norm of diag(rows) A diag(columns).
   real(dp) function weighted_norm(a, rows, columns) result(norm)
      real(dp), intent(in), contiguous :: a(:, :), rows(:), columns(:)
      integer :: j

      norm = 0
      do j = 1, size(columns)
         norm = norm + sum((a(:, j)*(rows*columns(j)))**2)
      end do
      if (norm > tiny(norm)/epsilon(norm) .and. norm < huge(norm)) then
         norm = sqrt(norm)
      else
         norm = frobenius(a*(spread(rows, 2, size(columns))*spread(columns, 1, size(rows))))
      end if
   end function weighted_norm

   !> The first increments: the last step's polynomial, unless that would have to reach too far.
   subroutine predict(s)
      type(stepper), intent(inout) :: s
      real(dp), parameter :: farthest = 2.5_dp
      real(dp) :: onward(0:points, points)
      integer :: i

      s%z = 0
      if (s%h > farthest*s%last_h) return
      do i = 1, points
         onward(:, i) = lagrange(nodes, s%rule%barycentric, 1 + nodes(i)*s%h/s%last_h)
      end do
      onward(points, :) = onward(points, :) - 1
      s%z = multifold_product("NN", s%last_z, widened(onward(1:, :), 1))
      call symmetrize_columns(size(s%x, 1), points*size(s%z, 3), s%z)
   end subroutine predict

   !> Solves dPhi/dt = Phi (A - BK) over the step, from I. Two digits do, since this Phi only
   !> carries the estimate of the error of X.
   subroutine estimate_transition(s)
      type(stepper), intent(inout) :: s
      integer, parameter :: most_iterations = 24
      real(dp), parameter :: two_digits = 1e-2_dp
      real(dp), allocatable, target :: loops(:, :, :), slopes(:, :), z(:, :), d(:, :)
      real(dp), pointer, contiguous :: each_slope(:, :, :), each_z(:, :, :)
      integer :: n, i, iteration

      n = size(s%x, 1)
      allocate (loops(n, n, points), slopes(n*n, points), z(n*n, points), source=0.0_dp)
      each_slope(1:n, 1:n, 1:points) => slopes
      each_z(1:n, 1:n, 1:points) => z
      do i = 1, points
         call closed_loop(s%at(i), loops(:, :, i))
      end do
      do iteration = 1, most_iterations
         each_slope = loops
         do i = 1, merge(points, 0, iteration > 1)
            call multiply("NN", each_z(:, :, i), loops(:, :, i), each_slope(:, :, i), 1.0_dp, &
                          1.0_dp)
         end do
         d = z
         call multiply("NN", slopes, s%rule%integration(:, :, 1), d, s%h, -1.0_dp)
         if (s%is_stiff) call newton_correction(s%rule, s%frozen, s%h, .false., d)
         z(:, :) = z + d
         if (s%is_stiff .or. frobenius(d) <= two_digits*min(1.0_dp, frobenius(z))) exit
      end do
      s%phi = each_z(:, :, points)
      call add_to_diagonal(s%phi, 1.0_dp)
   end subroutine estimate_transition

   !> X at point i.
   subroutine at_point(n, limbs, i, start, z, x)
      integer, intent(in) :: n, limbs, i
      real(dp), intent(in) :: start(n, n, limbs), z(n, n, points, limbs)
      real(dp), intent(out) :: x(n, n, limbs)

      if (limbs == 1) then
         x(:, :, 1) = start(:, :, 1) + z(:, :, i, 1)
      else
         x = start
         call add_matrix(x, z(:, :, i, :))
      end if
   end subroutine at_point

   !> Column i becomes the symmetric part of the matrix.
   subroutine put_column(n, limbs, i, matrix, columns)
      integer, intent(in) :: n, limbs, i
      real(dp), intent(inout) :: matrix(n, n, limbs), columns(n, n, points, limbs)

      if (limbs == 1) then
         call symmetrize(matrix(:, :, 1))
      else
         matrix = matrix/2
         call add_transpose(matrix)
      end if
      columns(:, :, i, :) = matrix
   end subroutine put_column

   !> The skew part of X is no part of the equation, and nothing would damp it.
   subroutine symmetrize_columns(n, count, columns)
      integer, intent(in) :: n, count
      real(dp), intent(inout) :: columns(n, n, count)
      integer :: i

      do i = 1, count
         call mirror_upper(columns(:, :, i))
      end do
   end subroutine symmetrize_columns
end module sweep_steps
