!> Corrects a model's Schur form by its residual, and tells what is left of its error.
!>
!> A Schur form is that of a matrix which differs from A by a rounding of its norm. That is much to
!> a slow or lightly damped mode. One Newton step undoes it but among poles that nearly coincide,
!> and what is left is known entry by entry, so that its effect need not be guessed.
module form_errors
   use dense_dp, only: frobenius, multiply, multiply_symmetric, times
   use kinds, only: dp
   use lapack, only: dtrsm
   use multifold, only: add_matrix, widened
   use peaks, only: solve_shifted
   use products, only: add_product, product_error
   use reductions, only: gramian_pair
   use requests, only: request
   use schur_forms, only: block_start, modulus
   use state_spaces, only: load_twofold_like, state_space
   use triangular_models, only: dual_of, triangular_model
   use vocabulary, only: measure_h2, success
   implicit none
   private
   public :: correct_form, h2_change, response_change

   !> By what the model's A differs from the T of its form, and the error in each entry of that.
   type, public :: form_error
      real(dp), allocatable :: rest(:, :)
      real(dp) :: unseen
   end type form_error

   !> The level of the residual's products.
   integer, parameter :: level = 1
   !> The largest entry of X. The products with it are rounded, and must leave little behind.
   real(dp), parameter :: largest_step = 1e-5_dp
   !> The share by which the work on a form may as well have changed each of its entries.
   real(dp), parameter, public :: entry_error = 4*epsilon(1.0_dp)

contains

   !> Takes the form of the `loaded` model from the orthogonal basis V to V(I + X).
   subroutine correct_form(packed, options, loaded, v, form, error, ok)
      real(dp), intent(in), contiguous :: packed(:), v(:, :)
      type(request), intent(in) :: options
      type(state_space), intent(in) :: loaded
      type(triangular_model), intent(inout) :: form
      type(form_error), intent(out) :: error
      logical, intent(out) :: ok
      type(state_space) :: given
      real(dp), allocatable :: t(:, :), r(:, :, :), mv(:, :, :), cv(:, :, :)
      integer :: status

      call load_twofold_like(packed, options, loaded, given, status)
      ok = status == success .and. abs(loaded%time) < maxexponent(t)/2
      if (.not. ok) return
      ! The loaded A solves M A = N for the given N, with M = I, or in discrete time N + 2I.
      t = form%t*scale(1.0_dp, loaded%time)
      allocate (r(options%n, options%n, 2), source=0.0_dp)
      call add_product(r, 1, "NN", given%a, v, level)
      if (options%discrete) then
         mv = r
         call add_matrix(mv, 2*v)
         given%b = 2*given%b
      else
         mv = widened(v, 1)
      end if
      call add_product(r, -1, "NN", mv, t, level)
      error%rest = divided(r(:, :, 1))
      call add_product(given%b, -1, "NN", mv, form%b, level)
      form%b = form%b + divided(given%b(:, :, 1))
      cv = 0*given%c
      call add_product(cv, 1, "NN", given%c, v, level)
      form%c = cv(:, :, 1)
      if (options%discrete .and. options%measure /= measure_h2) then
         r = cv
         call add_product(r, -1, "NN", cv, t, level)
         form%c = (r(:, :, 1) - times("NN", form%c, error%rest))/2
      end if
      error%rest = error%rest*scale(1.0_dp, -loaded%time)
      error%unseen = ((loaded%growth*product_error(level, options%n, 2) + epsilon(t)*largest_step) &
                      *frobenius(form%t) + epsilon(t)*loaded%growth**2*frobenius(error%rest)) &
                     /options%n
      call take_step(form, error%rest)
      call absorb(form, error%rest)

   contains

      !> (MV)^-1 times a residual.
      function divided(residual) result(change)
         real(dp), intent(in), contiguous :: residual(:, :)
         real(dp), allocatable :: change(:, :)

         change = times("TN", v, residual)
         if (options%discrete) change = (change - times("NN", t, change))/2
      end function divided
   end subroutine correct_form

   !> Changes the basis of the model with the matrix T + `rest`, and leaves T as it is.
   subroutine take_step(form, rest)
      type(triangular_model), intent(inout) :: form
      real(dp), intent(inout), contiguous :: rest(:, :)
      real(dp), allocatable :: x(:, :), whole(:, :)
      real(dp) :: shear
      integer :: n, k

      n = size(rest, 1)
      x = newton_step(form%t, rest)
      whole = form%t + rest
      call multiply("NN", whole, x, rest, beta=1.0_dp)
      call multiply("NN", x, form%t, rest, alpha=-1.0_dp, beta=1.0_dp)
      ! A shear keeps the two entries on the diagonal of a block equal.
      do k = 2, n
         if (form%t(k, k - 1) == 0) cycle
         shear = (rest(k, k) - rest(k - 1, k - 1))/(2*form%t(k - 1, k))
         if (.not. abs(shear) <= largest_step) cycle
         x(k, k - 1) = shear
         rest(:, k - 1) = rest(:, k - 1) + shear*form%t(:, k)
         rest(k, :) = rest(k, :) - shear*form%t(k - 1, :)
      end do
      call dtrsm("L", "L", "N", "U", n, n, 1.0_dp, x, n, rest, n)
      call dtrsm("L", "L", "N", "U", n, size(form%b, 2), 1.0_dp, x, n, form%b, n)
      form%c = form%c + times("NN", form%c, x)
   end subroutine take_step

   !> Moves into T all of the `rest` that its shape allows.
   subroutine absorb(form, rest)
      type(triangular_model), intent(inout) :: form
      real(dp), intent(inout), contiguous :: rest(:, :)
      real(dp) :: corner(2, 2)
      integer :: i, k

      k = size(rest, 1)
      do while (k > 0)
         i = block_start(form%t, k)
         form%t(:i - 1, i:k) = form%t(:i - 1, i:k) + rest(:i - 1, i:k)
         rest(:i - 1, i:k) = 0
         ! A block of two keeps its standard form.
         associate (own => corner(:k - i + 1, :k - i + 1), shift => (rest(i, i) + rest(k, k))/2)
            own = rest(i:k, i:k)
            where (abs(own) > abs(form%t(i:k, i:k))/2) own = 0
            own(1, 1) = shift
            own(k - i + 1, k - i + 1) = shift
            form%t(i:k, i:k) = form%t(i:k, i:k) + own
            rest(i:k, i:k) = rest(i:k, i:k) - own
         end associate
         form%poles%values(i:k) = form%t(k, k)
         if (i < k) then
            form%poles%values(i:k)%im = [1, -1]*sqrt(abs(form%t(i, k)))*sqrt(abs(form%t(k, i)))
         end if
         k = i - 1
      end do
   end subroutine absorb

   !> The X below the diagonal blocks of T for which TX - XT + R has nothing there. Where two poles
   !> are too near for that, X is zero.
   function newton_step(t, r) result(x)
      real(dp), intent(in), contiguous :: t(:, :), r(:, :)
      real(dp), allocatable :: x(:, :)
      real(dp) :: y(2, 2)
      integer :: n, first, last, i, j, k, l

      n = size(t, 1)
      allocate (x(n, n), source=0.0_dp)
      first = 1
      do while (first < n)
         last = merge(first + 1, first, t(first + 1, first) /= 0)
         do j = first, last
            x(last + 1:, j) = -r(last + 1:, j)
            do l = 1, first - 1
               x(last + 1:, j) = x(last + 1:, j) + x(last + 1:, l)*t(l, j)
            end do
         end do
         k = n
         do while (k > last)
            i = block_start(t, k)
            y = 0
            y(:k - i + 1, :last - first + 1) = x(i:k, first:last)
            y = solved(t(i, i) - t(first, first), skew(i, k), skew(first, last), y)
            if (.not. all(abs(y) <= largest_step)) y = 0
            x(i:k, first:last) = y(:k - i + 1, :last - first + 1)
            do j = first, last
               do l = i, k
                  x(last + 1:i - 1, j) = x(last + 1:i - 1, j) - t(last + 1:i - 1, l)*x(l, j)
               end do
            end do
            k = i - 1
         end do
         first = last + 1
      end do

   contains

      !> A diagonal block without its diagonal. Its square is a multiple of I.
      pure function skew(top, bottom)
         integer, intent(in) :: top, bottom
         real(dp) :: skew(2, 2)

         skew = 0
         if (top == bottom) return
         skew(1, 2) = t(top, bottom)
         skew(2, 1) = t(bottom, top)
      end function skew

      !> The Z of gap Z + left Z - Z right = C, for two such blocks.
      pure function solved(gap, left, right, c) result(z)
         real(dp), intent(in) :: gap, left(2, 2), right(2, 2), c(2, 2)
         real(dp) :: z(2, 2)

         associate (square => left(1, 2)*left(2, 1))
            associate (along => gap**2 + (square - right(1, 2)*right(2, 1)))
               z = gap*c + matmul(left, c) + matmul(c, right)
               z = (along*z - 2*gap*matmul(left, z))*(1/(along**2 - 4*gap**2*square))
            end associate
         end associate
      end function solved
   end function newton_step

   !> How far the `error` and the rounding of each entry move the H2 `norm`, to first order. A
   !> change D of T adds 2 trace(Q D P) to its square.
   real(dp) function h2_change(form, factors, norm, error) result(change)
      type(triangular_model), intent(in) :: form
      type(gramian_pair), intent(in) :: factors
      real(dp), intent(in) :: norm
      type(form_error), intent(in) :: error
      real(dp), allocatable :: p(:, :), q(:, :), slopes(:, :)

      allocate (p, q, mold=form%t)
      call multiply_symmetric("NT", factors%right, factors%right, p)
      call multiply_symmetric("NT", factors%left, factors%left, q)
      slopes = times("NN", q, p)
      change = (abs(sum(slopes*error%rest)) + entry_error*frobenius(slopes*form%t) &
                + error%unseen*frobenius(slopes))/max(norm, tiny(norm)) &
               + entry_error*(frobenius(form%c)*frobenius(factors%right) &
                              + frobenius(factors%left)*frobenius(form%b))
   end function h2_change

   !> The same for G(jw), at the worst of these frequencies.
   real(dp) function response_change(form, frequencies, error) result(change)
      type(triangular_model), intent(in) :: form
      real(dp), intent(in) :: frequencies(:)
      type(form_error), intent(in) :: error
      real(dp), parameter :: far = 6
      real(dp), allocatable, dimension(:, :) :: x, y, reversed, moved, g
      real(dp) :: excited(size(form%t, 1)), seen(size(form%t, 1)), speeds(size(form%t, 1)), entries
      type(triangular_model) :: dual
      integer :: n, m, p, k, j

      n = size(form%t, 1)
      m = size(form%b, 2)
      p = size(form%c, 1)
      allocate (x(n, 2*m), moved(n, 2*m), y(n, 2*p), reversed(n, 2*p), g(2*p, 2*m))
      dual = dual_of(form)
      speeds = modulus(form%poles%values)
      change = 0
      do k = 1, size(frequencies)
         if (any(frequencies(:k - 1) == frequencies(k))) cycle
         ! Far from every pole, a gain is no higher than at one end of the gap.
         if (frequencies(k) > 0 .and. .not. any(frequencies(k) < far*speeds .and. &
                                                speeds < far*frequencies(k))) cycle
         call solve_shifted(form, 0.0_dp, frequencies(k), x)
         call solve_shifted(dual, 0.0_dp, frequencies(k), reversed)
         y = reversed(n:1:-1, :)
         call multiply("NN", error%rest, x, moved)
         call multiply("TN", y, moved, g)
         excited = sum(x**2, 2)
         seen = sum(y**2, 2)
         entries = 0
         do j = 1, n
            entries = entries + sum(seen*form%t(:, j)**2)*excited(j)
         end do
         associate (x_norm => sqrt(sum(excited)), y_norm => sqrt(sum(seen)))
            change = max(change, sqrt(sum((g(:p, :m) - g(p + 1:, m + 1:))**2 &
                                          + (g(:p, m + 1:) + g(p + 1:, :m))**2)) &
                         + error%unseen*x_norm*y_norm &
                         + entry_error*(sqrt(entries) + frobenius(form%c)*x_norm &
                                        + y_norm*frobenius(form%b)))
         end associate
      end do
   end function response_change
end module form_errors
