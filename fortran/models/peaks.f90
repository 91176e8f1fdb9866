!> The peak gain of a continuous model: the largest singular value of G(jw) over all w.
!>
!> A grid around the poles and a local search find a peak. The imaginary eigenvalues of a
!> Hamiltonian then show where the gain is higher still, if anywhere (Bruinsma and Steinbuch 1990).
module peaks
   use dense_dp, only: congruence, frobenius, identity, multiply, times
   use interrupts, only: stop_requested
   use inverse_dp, only: invert
   use kinds, only: dp
   use lapack, only: zheev
   use schur_forms, only: block_start, decompose, modulus, schur_form
   use triangular_models, only: dual_of, is_barely_damped, triangular_model
   implicit none
   private
   public :: find_peak, response_error, solve_shifted, around_poles

   !> A gain and its frequency. Infinity is `huge`.
   type, public :: peak
      real(dp) :: gain = 0, frequency = 0
   end type peak

   !> A model with no more inputs than outputs, and work space for its response.
   type :: frequency_response
      type(triangular_model) :: form
      !> The real parts of (jw - T)^-1 B and of G, each with its imaginary parts on the right.
      real(dp), allocatable :: states(:, :), outputs(:, :)
      complex(dp), allocatable :: gram(:, :)
      !> Frequencies are offsets from this one, since a resonance can be narrower than its last bit.
      real(dp) :: centre = 0
   end type frequency_response

contains

   !> No gain is higher by more than the relative `tolerance`. No pole may lie on the axis.
   type(peak) function find_peak(form, tolerance) result(best)
      type(triangular_model), intent(in) :: form
      real(dp), intent(in) :: tolerance
      integer, parameter :: most_rounds = 20
      type(frequency_response) :: model
      type(peak) :: other
      real(dp), allocatable :: crossings(:)
      integer :: round, k

      if (size(form%d) == 0) return
      if (size(form%b, 2) <= size(form%c, 1)) model%form = form
      if (size(form%b, 2) > size(form%c, 1)) model%form = dual_of(form)
      associate (n => size(form%t, 1), p => maxval(shape(form%d)), m => minval(shape(form%d)))
         allocate (model%states(n, 2*m), model%outputs(p, 2*m), model%gram(m, m))
      end associate
      best = highest_peak(model, around_poles(form%poles%values), 0.0_dp)
      do k = 1, size(form%t, 1)
         if (.not. (is_barely_damped(form%poles%values(k)) .and. form%poles%values(k)%im > 0)) cycle
         other = narrow_peak(model, form%poles%values(k))
         if (other%gain > best%gain) best = other
      end do
      do round = 1, most_rounds
         if (best%gain == 0 .or. .not. best%gain <= huge(tolerance) .or. stop_requested()) exit
         crossings = crossings_of(model%form, (1 + tolerance)*best%gain)
         if (size(crossings) == 0) exit
         crossings = [crossings, (crossings(2:) + crossings(:size(crossings) - 1))/2]
         other = highest_peak(model, crossings, (1 + tolerance/2)*best%gain)
         if (.not. other%gain > best%gain) exit
         best = other
      end do
   end function find_peak

   !> The peak of a barely damped pole.
   type(peak) function narrow_peak(model, pole) result(top)
      type(frequency_response), intent(inout) :: model
      complex(dp), intent(in) :: pole
      real(dp) :: detunings(9), gains(size(detunings))
      integer :: k

      model%centre = pole%im
      detunings = abs(pole%re)*[-10000, -30, -3, -1, 0, 1, 3, 30, 10000]
      gains = [(gain_at(model, detunings(k), 0.0_dp), k=1, size(gains))]
      k = 1 + maxloc(gains(2:size(gains) - 1), 1)
      top = peak(gains(k), detunings(k))
      if (gains(k) > max(gains(k - 1), gains(k + 1))) then
         top = local_maximum(model, detunings(k - 1), top, detunings(k + 1))
      end if
      top%frequency = top%frequency + model%centre
      model%centre = 0
   end function narrow_peak

   !> The modulus of each pole, or for a resonance its frequency, and a grid over all of them.
   pure function around_poles(poles) result(frequencies)
      complex(dp), intent(in) :: poles(:)
      real(dp), allocatable :: frequencies(:)
      real(dp), parameter :: ratio = 3
      real(dp) :: speeds(size(poles))
      integer :: k

      frequencies = [real(dp) ::]
      if (size(poles) == 0) return
      speeds = merge(abs(aimag(poles)), abs(poles), abs(aimag(poles)) > abs(real(poles, dp)))
      associate (slowest => max(minval(speeds), tiny(ratio)), fastest => maxval(speeds))
         frequencies = [pack(speeds, aimag(poles) > 0), &
                        (slowest*ratio**k, k=-1, 1 + ceiling((log(fastest) - log(slowest)) &
                                                             /log(ratio)))]
      end associate
   end function around_poles

   !> Searches around the highest gains among these frequencies, zero and infinity, unless none is
   !> above `to_beat`.
   type(peak) function highest_peak(model, frequencies, to_beat) result(best)
      type(frequency_response), intent(inout) :: model
      real(dp), intent(in) :: frequencies(:), to_beat
      ! A local maximum below this share of the highest is left to the Hamiltonian.
      real(dp), parameter :: promising = 0.9_dp, clearly = 1 + 1e-11_dp
      integer, parameter :: most_searches = 4
      real(dp) :: w(size(frequencies) + 2), gains(size(w)), near_end(3), level
      type(peak) :: top, inner
      integer :: count, search, k
      logical :: is_top(size(w))

      w = [0.0_dp, frequencies, huge(level)]
      call sort_distinct(w, count)
      level = to_beat
      do k = 1, count
         gains(k) = gain_at(model, w(k), promising*level)
         level = max(level, gains(k))
      end do
      if (.not. all(gains(:count) <= huge(level))) best%gain = huge(level)*level
      if (.not. level > to_beat .or. best%gain /= 0) return
      is_top(:count) = gains(:count) >= max(promising*level, eoshift(gains(:count), 1), &
                                            eoshift(gains(:count), -1))
      do search = 1, most_searches
         k = maxloc(gains(:count), 1, mask=is_top(:count))
         if (k == 0) exit
         is_top(k) = .false.
         top = peak(gains(k), w(k))
         if (1 < k .and. k < count) then
            top = local_maximum(model, w(k - 1), top, min(w(k + 1), 16*w(k)))
         else if (count > 2) then
            ! The gain is level at both ends, so a peak next to one can be too flat for the
            ! Hamiltonian to show.
            near_end = merge([0.0_dp, w(2)/16, w(2)], [1, 16, 4096]*w(count - 1), k == 1)
            inner = peak(gain_at(model, near_end(2), top%gain), near_end(2))
            if (inner%gain > clearly*top%gain) then
               top = local_maximum(model, near_end(1), inner, near_end(3))
            end if
         end if
         if (top%gain > best%gain) best = top
      end do
   end function highest_peak

   !> The local maximum between two frequencies, from a point that is higher than both. Near a
   !> resonance, 1/gain^2 is a parabola. A step that does not shorten the bracket enough is followed
   !> by one of the golden section.
   type(peak) function local_maximum(model, low, start, high) result(top)
      type(frequency_response), intent(inout) :: model
      real(dp), intent(in) :: low, high
      type(peak), intent(in) :: start
      real(dp), parameter :: golden = 0.381966_dp, flat = 1e-13_dp, near = 1e-3_dp
      integer, parameter :: most_steps = 100
      ! The best point, the second best and the third, with their values of 1/gain^2.
      real(dp) :: w(3), f(3), ends(2), slope, curvature, step, before(2), next, value
      integer :: k

      ends = [low, high]
      w = [start%frequency, low, high]
      f = [1.0_dp, inverse_square(low), inverse_square(high)]
      if (f(3) < f(2)) w(2:) = w([3, 2])
      if (f(3) < f(2)) f(2:) = f([3, 2])
      before = 2*(high - low)
      do k = 1, most_steps
         curvature = ((f(2) - f(1))/(w(2) - w(1)) - (f(3) - f(1))/(w(3) - w(1)))/(w(2) - w(3))
         slope = (f(2) - f(1))/(w(2) - w(1)) - curvature*(w(2) - w(1))
         step = -slope/(2*curvature)
         if (f(3) - f(1) <= flat*f(1) .and. k > 1) exit
         if (curvature > 0 .and. curvature*step**2 <= flat*f(1) .and. f(3) - f(1) <= near*f(1)) exit
         if (.not. (curvature > 0 .and. abs(step) < before(2)/2 .and. ends(1) < w(1) + step .and. &
                    w(1) + step < ends(2))) then
            step = golden*(ends(merge(1, 2, w(1) - ends(1) > ends(2) - w(1))) - w(1))
         else if (curvature*step**2 <= flat*f(1)) then
            ! The parabola has nothing more to give, but its points were too far apart to be sure.
            step = sign(sqrt(near*f(1)/curvature)/(1 + mod(k, 2))/2, ends(1) + ends(2) - 2*w(1))
            step = max(min(step, (ends(2) - w(1))/2), (ends(1) - w(1))/2)
         end if
         before = [abs(step), before(1)]
         next = w(1) + step
         if (any(next == w)) exit
         value = inverse_square(next)
         if (value < f(1)) then
            ends(merge(1, 2, step > 0)) = w(1)
            w = [next, w(:2)]
            f = [value, f(:2)]
         else
            ends(merge(2, 1, step > 0)) = next
            if (value < f(2)) then
               w(2:) = [next, w(2)]
               f(2:) = [value, f(2)]
            else
               w(3) = next
               f(3) = value
            end if
         end if
      end do
      top = peak(start%gain/sqrt(f(1)), w(1))

   contains

      real(dp) function inverse_square(frequency)
         real(dp), intent(in) :: frequency

         inverse_square = (start%gain/max(gain_at(model, frequency, 0.0_dp), &
                                          1e-100_dp*start%gain))**2
      end function inverse_square
   end function local_maximum

   !> The largest singular value of G(jw), or a bound on it if that is below `of_interest`.
   real(dp) function gain_at(model, frequency, of_interest) result(gain)
      type(frequency_response), intent(inout) :: model
      real(dp), intent(in) :: frequency, of_interest
      real(dp) :: squares(size(model%gram, 1)), rwork(3*size(squares))
      complex(dp) :: work(2*size(squares))
      integer :: m, i, j, info

      m = size(squares)
      associate (g => model%outputs, gram => model%gram)
         g(:, :m) = model%form%d
         g(:, m + 1:) = 0
         if (frequency < huge(gain)) then
            call solve_shifted(model%form, model%centre, frequency, model%states)
            call multiply("NN", model%form%c, model%states, g, beta=1.0_dp)
         end if
         gain = frobenius(g)
         if (m == 1 .or. gain <= of_interest .or. .not. gain <= huge(gain)) return
         g = g*(1/gain)
         do j = 1, m
            do i = 1, j
               gram(i, j) = cmplx(sum(g(:, i)*g(:, j) + g(:, m + i)*g(:, m + j)), &
                                  sum(g(:, i)*g(:, m + j) - g(:, m + i)*g(:, j)), dp)
            end do
         end do
         if (m == 2) then
            squares(m) = 0.5_dp + sqrt((gram(1, 1)%re - gram(2, 2)%re)**2/4 + gram(1, 2)%re**2 &
                                       + gram(1, 2)%im**2)
         else
            call zheev("N", "U", m, gram, m, squares, work, size(work), rwork, info)
         end if
      end associate
      gain = gain*sqrt(squares(m))
   end function gain_at

   !> The real parts of (jw - T)^-1 B, and on their right the imaginary parts. The frequency w is
   !> the sum of two numbers.
   pure subroutine solve_shifted(form, centre, detuning, x)
      type(triangular_model), intent(in) :: form
      real(dp), intent(in) :: centre, detuning
      real(dp), intent(out), contiguous :: x(:, :)
      complex(dp) :: first, last, inverse, upper, lower
      integer :: m, i, j, k, l

      m = size(form%b, 2)
      x(:, :m) = form%b
      x(:, m + 1:) = 0
      k = size(x, 1)
      associate (t => form%t)
         do while (k > 0)
            i = block_start(t, k)
            first = cmplx(-t(i, i), centre + detuning, dp)
            last = cmplx(-t(k, k), centre + detuning, dp)
            associate (resonance => abs(form%poles%values(k)%im))
               inverse = last
               if (i < k) inverse = cmplx(first%re, (centre - resonance) + detuning, dp) &
                                    *cmplx(last%re, last%im + resonance, dp)
               inverse = reciprocal(inverse)
               do j = 1, m
                  upper = cmplx(x(i, j), x(i, m + j), dp)*inverse
                  if (i == k) then
                     !$omp simd
                     do l = 1, i - 1
                        x(l, j) = x(l, j) + t(l, i)*upper%re
                        x(l, m + j) = x(l, m + j) + t(l, i)*upper%im
                     end do
                  else
                     lower = cmplx(x(k, j), x(k, m + j), dp)*inverse
                     associate (own => (upper))
                        upper = last*own + t(i, k)*lower
                        lower = first*lower + t(k, i)*own
                     end associate
                     x(k, j) = lower%re
                     x(k, m + j) = lower%im
                     !$omp simd
                     do l = 1, i - 1
                        x(l, j) = x(l, j) + t(l, i)*upper%re + t(l, k)*lower%re
                        x(l, m + j) = x(l, m + j) + t(l, i)*upper%im + t(l, k)*lower%im
                     end do
                  end if
                  x(i, j) = upper%re
                  x(i, m + j) = upper%im
               end do
            end associate
            k = i - 1
         end do
      end associate
   end subroutine solve_shifted

   !> 1/z, for which the compiler would call a library.
   elemental complex(dp) function reciprocal(z)
      complex(dp), intent(in) :: z

      associate (shrink => 1/modulus(z))
         associate (re => z%re*shrink, im => z%im*shrink)
            reciprocal = cmplx(re*(shrink/(re**2 + im**2)), -im*(shrink/(re**2 + im**2)), dp)
         end associate
      end associate
   end function reciprocal

   !> About how far G(jw) moves, at the worst of these frequencies, when T changes by a matrix of
   !> the 2-norm `t_error` with no structure, and B and C by the relative error `bc_error`.
   real(dp) function response_error(form, frequencies, t_error, bc_error) result(error)
      type(triangular_model), intent(in) :: form
      real(dp), intent(in) :: frequencies(:), t_error, bc_error
      real(dp), allocatable :: right(:, :), left(:, :)
      type(triangular_model) :: dual
      integer :: k

      error = 0
      allocate (right(size(form%t, 1), 2*size(form%b, 2)), left(size(form%t, 1), 2*size(form%c, 1)))
      dual = dual_of(form)
      do k = 1, size(frequencies)
         if (frequencies(k) == huge(error) .or. any(frequencies(:k - 1) == frequencies(k))) cycle
         call solve_shifted(form, 0.0_dp, frequencies(k), right)
         call solve_shifted(dual, 0.0_dp, frequencies(k), left)
         associate (x => frobenius(right), y => frobenius(left))
            error = max(error, t_error*x*y/sqrt(real(size(form%t, 1), dp)) &
                        + bc_error*(frobenius(form%c)*x + y*frobenius(form%b)))
         end associate
      end do
   end function response_error

   !> The ascending frequencies at which a singular value may equal the level, which is above that
   !> of D. A few too many do no harm.
   function crossings_of(form, level) result(frequencies)
      type(triangular_model), intent(in) :: form
      real(dp), intent(in) :: level
      ! Rounding moves a double eigenvalue off the axis, but not by this share.
      real(dp), parameter :: near = 1e-2_dp
      real(dp), allocatable :: frequencies(:), h(:, :), b(:, :), c(:, :), d(:, :), weight(:, :)
      type(schur_form) :: spectrum_of_h
      integer :: n, count
      logical :: ok

      n = size(form%t, 1)
      frequencies = [real(dp) ::]
      if (all(form%b == 0) .or. all(form%c == 0)) return
      associate (even => sqrt(frobenius(form%c))/sqrt(frobenius(form%b)))
         b = form%b*(even/sqrt(level))
         c = form%c/(even*sqrt(level))
      end associate
      d = form%d/level
      weight = identity(size(d, 2)) - times("TN", d, d)
      call invert(weight, ok)
      allocate (h(2*n, 2*n))
      d = times("TN", c, d)
      h(:n, :n) = form%t + times("NT", times("NN", b, weight), d)
      h(:n, n + 1:) = congruence("N", b, weight)
      h(n + 1:, :n) = -times("TN", c, c) - congruence("N", d, weight)
      h(n + 1:, n + 1:) = -transpose(h(:n, :n))
      if (ok) call decompose(h, vectors=.false., form=spectrum_of_h, ok=ok)
      if (.not. ok) return
      associate (values => spectrum_of_h%values)
         frequencies = pack(aimag(values), abs(real(values, dp)) <= near*aimag(values))
      end associate
      call sort_distinct(frequencies, count)
      frequencies = frequencies(:count)
   end function crossings_of

   !> The first `count` values are then ascending, and no two are the same but for rounding.
   pure subroutine sort_distinct(values, count)
      real(dp), intent(inout) :: values(:)
      integer, intent(out) :: count
      real(dp), parameter :: same = 1e-13_dp
      real(dp) :: next
      integer :: i, k

      count = 0
      do k = 1, size(values)
         next = values(k)
         if (any(abs(values(:count) - next) <= same*next)) cycle
         do i = count, 1, -1
            if (values(i) < next) exit
            values(i + 1) = values(i)
         end do
         values(i + 1) = next
         count = count + 1
      end do
   end subroutine sort_distinct
end module peaks
