!> Puts a reduced model together in the caller's terms, and compares it with the caller's own.
module reduced_models
   use dense_dp, only: add_to_diagonal, all_finite, frobenius, identity, multiply, times
   use kinds, only: dp
   use lapack, only: dgetrf, dgetrs
   use multifold, only: add_matrix
   use multifold_inverse, only: invert_multifold
   use peaks, only: around_poles, response_error
   use products, only: add_product, finest_level, multifold_product, set_product
   use reductions, only: gramian_pair
   use requests, only: request
   use state_spaces, only: projected, state_space, to_callers_terms, unpacked_model
   use triangular_models, only: triangular_by_schur, triangular_model
   use tuning, only: unblocked_up_to
   use vocabulary, only: measure_realization, measure_residualization
   implicit none
   private
   public :: balanced_model, assemble, response_errors, rounding_near_one

   !> A Hankel value below this share of the largest may be rounding.
   real(dp), parameter :: negligible = 1e-10_dp

contains

   !> The model with T as its A, in those states of the `projections` that are more than rounding.
   type(state_space) function balanced_model(model, t, projections, values, discrete) &
      result(balanced)
      type(state_space), intent(in) :: model
      real(dp), intent(in), contiguous :: t(:, :), values(:)
      type(gramian_pair), intent(in) :: projections
      logical, intent(in) :: discrete

      ! This makes up for what the way back to discrete time does to the Gramians.
      associate (root => merge(sqrt(2.0_dp), 1.0_dp, discrete), k => size(projections%left, 2), &
                 limbs => size(model%a, 3), level => finest_level(size(t, 1), size(model%a, 3)))
         allocate (balanced%a(k, k, limbs), balanced%b(k, size(model%b, 2), limbs), &
                   balanced%c(size(model%c, 1), k, limbs), source=0.0_dp)
         call multiply("TN", projections%left, times("NN", t, projections%right), &
                       balanced%a(:, :, 1))
         call add_product(balanced%b, 1, "TN", root*projections%left, model%b, level)
         call add_product(balanced%c, 1, "NN", model%c, projections%right/root, level)
         balanced%d = model%d
         balanced%gain = model%gain
         balanced%time = model%time
         if (all(values > negligible*maxval(values))) return
         balanced = projected(balanced, 1, count_accurate(balanced%a(:, :, 1), &
                                                       balanced%b(:, :size(model%d, 2), 1)/root, &
                                                       balanced%c(:size(model%d, 1), :, 1)*root, &
                                                       values))
      end associate
   end function balanced_model

   !> The number of states before the first that has a negligible value and misses the diagonals
   !> of both Lyapunov equations. Parts that cancel leave such states, with poles anywhere.
   pure integer function count_accurate(a, b, c, values) result(count)
      real(dp), intent(in) :: a(:, :), b(:, :), c(:, :), values(:)
      real(dp), parameter :: missed = 1e-2_dp, lightly = 1e-6_dp
      integer :: k

      do k = 1, size(a, 1)
         if (values(k) > negligible*values(1)) cycle
         ! One state of a resonance may have next to nothing on the diagonal.
         associate (terms => [-2*a(k, k)*values(k), sum(b(k, :)**2), sum(c(:, k)**2)], &
                    twin => maxval(abs(a(k, :)), abs(values(:size(a, 1))/values(k) - 1) < 0.5_dp))
            if (maxval(terms) - minval(terms) > &
                missed*max(maxval(abs(terms)), lightly*twin*values(k))) exit
         end associate
      end do
      count = k - 1
   end function count_accurate

   !> How far the response of the first `order` balanced states of a sampled model moves when A is
   !> rounded next to the identity. It is zero if no pole is slow enough to move it by that `share`.
   real(dp) function rounding_near_one(balanced, order, poles, share) result(change)
      type(state_space), intent(in) :: balanced
      integer, intent(in) :: order
      complex(dp), intent(in) :: poles(:)
      real(dp), intent(in) :: share
      type(triangular_model) :: form
      real(dp), allocatable :: basis(:, :)
      logical :: ok

      change = 0
      ! Half of the last bit below one, and s moves half as far as z.
      associate (moved => scale(epsilon(share)/8, -balanced%time), &
                 kept => min(order, size(balanced%a, 1)))
         if (kept < 1 .or. moved < share*minval(abs(poles%re))) return
         call triangular_by_schur(projected(balanced, 1, kept), form, basis, ok)
         if (.not. ok) return
         form%b = form%b(:, :size(form%d, 2))
         form%c = form%c(:size(form%d, 1), :)
         ! That error is not spread over all entries. It falls on the slow pole in full.
         change = response_error(form, [0.0_dp, around_poles(form%poles%values)], &
                                 sqrt(real(kept, dp))*moved, 0.0_dp)
      end associate
   end function rounding_near_one

   !> The kept modes, and then at most `order` states of the stable part, which is used up. A
   !> realization has two limbs, and so has a basis. Any other model has one.
   subroutine assemble(kept, stable, order, options, reduced, ok)
      type(state_space), intent(inout) :: kept, stable
      integer, intent(in) :: order
      type(request), intent(in) :: options
      type(state_space), intent(out) :: reduced
      logical, intent(out) :: ok
      integer :: k, r, limbs

      k = size(kept%a, 1)
      r = max(0, min(order, size(stable%a, 1)))
      limbs = merge(2, 1, options%measure == measure_realization .or. options%wants_basis)
      call to_callers_terms(kept, options%discrete, ok)
      if (ok) call to_callers_terms(stable, options%discrete, ok)
      if (ok .and. options%measure == measure_residualization) call residualize(stable, r, ok)
      if (.not. ok) return
      allocate (reduced%a(k + r, k + r, limbs), reduced%b(k + r, size(stable%b, 2), limbs), &
                reduced%c(size(stable%c, 1), k + r, limbs), source=0.0_dp)
      if (k > 0) then
         call zero_rounding_errors(kept%a, scale(1.0_dp, kept%time))
         call share_gain(kept)
         reduced%a(:k, :k, :) = kept%a(:, :, :limbs)
         reduced%b(:k, :, :) = kept%b(:, :, :limbs)
         reduced%c(:, :k, :) = kept%c(:, :, :limbs)
      end if
      reduced%a(k + 1:, k + 1:, :) = stable%a(:r, :r, :limbs)
      reduced%b(k + 1:, :, :) = stable%b(:r, :, :limbs)
      reduced%c(:, k + 1:, :) = stable%c(:, :r, :limbs)
      reduced%d = stable%d(:, :, :limbs)
      if (options%discrete) call add_matrix(reduced%a, identity(k + r))
      if (options%measure /= measure_realization) then
         reduced%a(:, :, 2:) = 0
         reduced%b(:, :options%m, 2:) = 0
         reduced%c(:options%p, :, 2:) = 0
      end if
      ok = all_finite(reduced%a(:, :, 1)) .and. all_finite(reduced%b(:, :, 1)) .and. &
           all_finite(reduced%c(:, :, 1)) .and. all_finite(reduced%d(:, :, 1))
   end subroutine assemble

   !> Scales all states alike, so that B and C have one size. No Gramian does that for kept modes.
   subroutine share_gain(part)
      type(state_space), intent(inout) :: part
      real(dp) :: sizes(2)

      sizes = [maxval(abs(part%b(:, :size(part%d, 2), 1))), &
               maxval(abs(part%c(:size(part%d, 1), :, 1)))]
      if (.not. all(0 < sizes .and. sizes <= huge(sizes))) return
      associate (power => (exponent(sizes(1)) - exponent(sizes(2)))/2)
         part%b = scale(part%b, -power)
         part%c = scale(part%c, power)
      end associate
   end subroutine share_gain

   !> Puts the poles of a nearly triangular A back on the boundary, where only the rotations have
   !> moved them off it. A stray entry above the diagonal would join two chains of integrators.
   !> `speed` is the size of the whole model's A.
   pure subroutine zero_rounding_errors(a, speed)
      real(dp), intent(inout) :: a(:, :, :)
      real(dp), intent(in) :: speed
      real(dp), parameter :: noise = 4*epsilon(1.0_dp), stray = noise**1.75_dp
      real(dp) :: couplings(size(a, 1))
      integer :: i, j

      couplings = [(max(maxval(abs(a(i, :, 1))), maxval(abs(a(:, i, 1))), noise*speed), i=1, &
                    size(a, 1))]
      do j = 1, size(a, 1)
         do i = 1, size(a, 1)
            if (abs(a(i, j, 1)) <= merge(noise, stray, i >= j)*min(couplings(i), couplings(j))) then
               a(i, j, :) = 0
            end if
         end do
      end do
   end subroutine zero_rounding_errors

   !> Singular perturbation: the states after the first `order` get a zero derivative, which keeps
   !> the DC gain. In discrete time, the model's A is A - I.
   subroutine residualize(model, order, ok)
      type(state_space), intent(inout) :: model
      integer, intent(in) :: order
      logical, intent(out) :: ok
      real(dp), allocatable :: fast(:, :), solved(:, :), coupled(:, :)
      integer :: pivots(size(model%a, 1) - order), k, info

      k = size(pivots)
      ok = .true.
      if (k == 0) return
      associate (a => model%a(:, :, 1), b => model%b(:, :size(model%d, 2), 1), &
                 c => model%c(:size(model%d, 1), :, 1), d => model%d(:, :, 1))
         fast = a(order + 1:, order + 1:)
         solved = reshape([a(order + 1:, :order), b(order + 1:, :)], [k, order + size(b, 2)])
         call dgetrf(k, k, fast, k, pivots, info)
         ok = info == 0
         if (ok .and. size(solved) > 0) then
            call dgetrs("N", k, size(solved, 2), fast, k, pivots, solved, k, info)
         end if
         coupled = times("NN", model%c(:size(d, 1), order + 1:, 1), solved)
         c(:, :order) = c(:, :order) - coupled(:, :order)
         d = d - coupled(:, order + 1:)
         coupled = times("NN", a(:order, order + 1:), solved)
         a(:order, :order) = a(:order, :order) - coupled(:, :order)
         b(:order, :) = b(:order, :) - coupled(:, order + 1:)
      end associate
   end subroutine residualize

   !> The size of the caller's transfer matrix at each point s, and a lower bound on the 2-norm of
   !> the reduced one's error, found with so many limbs. In discrete time, z = (1 + s)/(1 - s).
   subroutine response_errors(packed, options, limbs, reduced, points, sizes, errors)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      integer, intent(in) :: limbs
      type(state_space), intent(in) :: reduced
      complex(dp), intent(in) :: points(:)
      real(dp), intent(out) :: sizes(:), errors(:)
      type(state_space) :: given
      real(dp), allocatable :: e(:, :), gaps(:, :, :)
      integer :: k, j

      call unpacked_model(packed, options, limbs, given, e)
      allocate (gaps(2*options%p, options%m, size(points)), source=0.0_dp)
      call add_responses(given, 1, e)
      do k = 1, size(points)
         sizes(k) = frobenius(gaps(:, :, k))
      end do
      call add_responses(reduced, -1)
      errors = 0
      do k = 1, size(points)
         do j = 1, options%m
            errors(k) = max(errors(k), frobenius(gaps(:, j:j, k)))
         end do
         if (.not. all_finite(gaps(:, :, k))) errors(k) = huge(errors)
      end do

   contains

      !> Adds C (sE - A)^-1 B + D to the gaps, which have the imaginary parts below the real ones.
      subroutine add_responses(model, sense, e)
         type(state_space), intent(in) :: model
         integer, intent(in) :: sense
         real(dp), intent(in), contiguous, optional :: e(:, :)
         real(dp), allocatable, dimension(:, :, :) :: at_rest, slope, pencil, x, y
         complex(dp) :: weight
         integer :: n, i, part
         logical :: ok

         n = size(model%a, 1)
         allocate (at_rest(n, n, limbs), slope(n, n, limbs), source=0.0_dp)
         allocate (y(size(model%c, 1), size(model%b, 2), limbs))
         at_rest(:, :, :min(limbs, size(model%a, 3))) = model%a(:, :, :min(limbs, size(model%a, 3)))
         if (present(e)) slope(:, :, 1) = e
         if (.not. present(e)) call add_to_diagonal(slope(:, :, 1), 1.0_dp)
         ! In discrete time, (1 - s)(A - zE) = (A - E) - s (A + E).
         if (options%discrete) then
            call add_matrix(at_rest, slope(:, :, 1), -1)
            call add_matrix(slope, model%a)
         end if
         do i = 1, size(points)
            pencil = at_rest
            call add_multiple(pencil, -points(i)%re, slope)
            if (points(i)%im == 0) then
               call solve(pencil, model%b, x, ok)
            else
               call solve_complex(pencil, -points(i)%im, slope, model%b, x, ok)
            end if
            associate (re => gaps(:options%p, :, i), im => gaps(options%p + 1:, :, i))
               re = re + sense*merge(model%d(:, :, 1), huge(gaps), ok)
               do part = 0, merge(0, 1, points(i)%im == 0)
                  call set_product(y, "NN", model%c, x(part*n + 1:(part + 1)*n, :, :), &
                                   finest_level(n, limbs))
                  weight = sense*cmplx(1 - part, part, dp)
                  if (options%discrete) weight = weight*(1 - points(i))
                  re = re - weight%re*y(:options%p, :options%m, 1)
                  im = im - weight%im*y(:options%p, :options%m, 1)
               end do
            end associate
         end do
      end subroutine add_responses
   end subroutine response_errors

   !> The X of (A + j factor M) X = B, with its imaginary part below the real one.
   subroutine solve_complex(a, factor, m, b, x, ok)
      real(dp), intent(in), contiguous :: a(:, :, :), m(:, :, :), b(:, :, :)
      real(dp), intent(in) :: factor
      real(dp), allocatable, intent(inout) :: x(:, :, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: whole(:, :, :), right(:, :, :)

      associate (n => size(m, 1))
         allocate (whole(2*n, 2*n, size(a, 3)), right(2*n, size(b, 2), size(b, 3)), source=0.0_dp)
         whole(:n, :n, :) = a
         whole(n + 1:, n + 1:, :) = a
         call add_multiple(whole(n + 1:, :n, :), factor, m)
         whole(:n, n + 1:, :) = -whole(n + 1:, :n, :)
         right(:n, :, :) = b
      end associate
      call solve(whole, right, x, ok)
   end subroutine solve_complex

   !> X = A^-1 B, to the precision of A, which is used up.
   subroutine solve(a, b, x, ok)
      real(dp), intent(inout), contiguous :: a(:, :, :)
      real(dp), intent(in), contiguous :: b(:, :, :)
      real(dp), allocatable, intent(out) :: x(:, :, :)
      logical, intent(out) :: ok
      integer, allocatable :: pivots(:)
      integer :: n, info

      n = size(a, 1)
      allocate (x(n, size(b, 2), size(a, 3)))
      ok = .true.
      if (size(x) == 0) return
      if (size(a, 3) > 1 .or. n <= unblocked_up_to) then
         call invert_multifold(a, ok)
         call set_product(x, "NN", a, b, finest_level(n, size(a, 3)))
      else
         allocate (pivots(n))
         x(:, :, 1) = b(:, :, 1)
         call dgetrf(n, n, a, n, pivots, info)
         ok = info == 0
         if (ok) call dgetrs("N", n, size(x, 2), a, n, pivots, x, n, info)
      end if
   end subroutine solve

   !> C = C + factor A, to the precision of the limbs.
   subroutine add_multiple(c, factor, a)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      real(dp), intent(in) :: factor
      real(dp), intent(in), contiguous :: a(:, :, :)

      if (size(a, 3) == 1 .or. size(a) == 0) then
         c = c + factor*a
      else
         call add_matrix(c, reshape(multifold_product("NN", &
                                                reshape(a, [size(a)/size(a, 3), 1, size(a, 3)]), &
                                                      reshape([factor], [1, 1, 1])), shape(a)))
      end if
   end subroutine add_multiple
end module reduced_models
