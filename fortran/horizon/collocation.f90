!> Collocation at eight Radau points: a step of order 15 that damps what is too fast to follow
!> (Hairer and Wanner 1996, IV.5 and IV.8).
!>
!> For dY/dt = F(t, Y), the increments Z_i = Y(c_i h) - Y(0) solve Z_i = h sum_j M_ij F_j. Each
!> increment is a column that holds a whole matrix.
module collocation
   use complex_schur, only: triangularize_complex
   use dense_dp, only: all_finite, identity, multiply, times
   use kinds, only: dp
   use lapack, only: zgeev, zgemm
   use multifold, only: widened
   use multifold_inverse, only: invert_multifold
   use products, only: multifold_product
   implicit none
   private
   public :: new_rule, lagrange, barycentric_weights, freeze, newton_correction, share_at_end

   integer, parameter, public :: points = 8
   !> Zero, and the zeros of P_8 - P_7 for Legendre's polynomials on [0, 1].
   real(dp), parameter, public :: nodes(0:points) = [0.0_dp, 0.022479386438712498109_dp, &
      0.11467905316090423191_dp, 0.26578982278458946848_dp, 0.45284637366944461700_dp, &
      0.64737528288683036263_dp, 0.81975930826310763501_dp, 0.94373743946307785353_dp, 1.0_dp]

   type, public :: radau_rule
      real(dp) :: barycentric(0:points)
      !> The twofold M', which takes the slopes to the increments. Its rounding would act alike in
      !> every step, and add up.
      real(dp) :: integration(points, points, 2)
      !> Takes the increments to the last Chebyshev coefficient of their polynomial.
      real(dp) :: highest(points, 1)
      !> One eigenvalue of each conjugate pair of M, and the real matrices that take increments to
      !> the real and imaginary parts of its eigenvectors' coordinates, and back.
      complex(dp) :: values(points/2)
      real(dp) :: into(points, points), back(points, points)
   end type radau_rule

   !> A closed loop L = Z T Q^H, with T triangular and Q^H the inverse of Z.
   type, public :: frozen_loop
      complex(dp), allocatable :: t(:, :), q(:, :), z(:, :), poles(:)
   end type frozen_loop

contains

   !> The coefficients that follow from the `nodes`.
   type(radau_rule) function new_rule() result(rule)
      complex(dp) :: m(points, points), values(points), left(points, points), right(points, points)
      complex(dp) :: work(4*points)
      real(dp) :: real_work(2*points)
      integer :: j, k, info

      rule%barycentric = barycentric_weights(nodes)
      rule%highest(:, 1) = scale(rule%barycentric(1:), 1 - 2*points)
      rule%integration = integration_matrix()
      m = transpose(rule%integration(:, :, 1))
      call zgeev("V", "V", points, m, points, values, left, points, right, points, work, &
                 size(work), real_work, info)
      k = 0
      do j = 1, points
         if (aimag(values(j)) < 0) cycle
         k = k + 1
         rule%values(k) = values(j)
         left(:, j) = conjg(left(:, j))/dot_product(left(:, j), right(:, j))
         rule%into(:, 2*k - 1) = real(left(:, j), dp)
         rule%into(:, 2*k) = aimag(left(:, j))
         rule%back(2*k - 1, :) = 2*real(right(:, j), dp)
         rule%back(2*k, :) = -2*aimag(right(:, j))
      end do
   end function new_rule

   !> M' in two limbs, for the nodes as they were rounded. M takes the slopes of each power of t to
   !> its values.
   function integration_matrix() result(mt)
      real(dp), allocatable :: mt(:, :, :), power(:, :, :), diagonal(:, :, :)
      real(dp) :: values(points, points, 3), slopes(points, points, 3)
      integer :: k
      logical :: ok

      power = widened(spread([(1.0_dp, k=1, points)], 1, 1), 3)
      diagonal = widened(identity(points)*spread(nodes(1:), 1, points), 1)
      do k = 1, points
         slopes(k:k, :, :) = multifold_product("NN", power, widened(k*identity(points), 1))
         power = multifold_product("NN", power, diagonal)
         values(k:k, :, :) = power
      end do
      call invert_multifold(slopes, ok)
      mt = widened(multifold_product("NN", slopes, values), 2)
   end function integration_matrix

   pure function barycentric_weights(places) result(weights)
      real(dp), intent(in) :: places(:)
      real(dp) :: weights(size(places))
      integer :: i

      weights = [(1/product(places(i) - places, places /= places(i)), i=1, size(places))]
   end function barycentric_weights

   !> The shares of the values at the `places` in that of their polynomial at t.
   pure function lagrange(places, weights, t) result(shares)
      real(dp), intent(in) :: places(:), weights(:), t
      real(dp) :: shares(size(places))

      if (any(abs(t - places) < sqrt(tiny(t)))) then
         shares = merge(1, 0, abs(t - places) < sqrt(tiny(t)))
      else
         shares = weights/(t - places)
         shares = shares/sum(shares)
      end if
   end function lagrange

   !> The share of a step's last Chebyshev coefficient that counts as its error. Its end is of twice
   !> the order of its polynomial, while the `stiffness`, h times the fastest pole, is small.
   pure real(dp) function share_at_end(stiffness)
      real(dp), intent(in) :: stiffness
      real(dp), parameter :: resolved = 7, least = 0.01_dp

      share_at_end = max(least, min(1.0_dp, stiffness/resolved)**5)
   end function share_at_end

   subroutine freeze(loop, frozen, ok)
      real(dp), intent(in), contiguous :: loop(:, :)
      type(frozen_loop), intent(out) :: frozen
      logical, intent(out) :: ok
      real(dp) :: noise(size(loop, 1))

      ok = all_finite(loop)
      if (.not. ok) return
      frozen%t = loop
      allocate (frozen%q, frozen%z, mold=frozen%t)
      allocate (frozen%poles(size(loop, 1)))
      call triangularize_complex(size(loop, 1), frozen%t, .true., "B", frozen%q, frozen%z, &
                                 frozen%poles, noise, ok)
   end subroutine freeze

   !> Turns the defect D of the increments into Newton's correction, for a slope whose derivative
   !> is Y -> YL, or Y -> L'Y + YL if it `is_two_sided`. The eigenvectors of M uncouple the points.
   subroutine newton_correction(rule, frozen, h, is_two_sided, d)
      type(radau_rule), intent(in) :: rule
      type(frozen_loop), intent(in) :: frozen
      real(dp), intent(in) :: h
      logical, intent(in) :: is_two_sided
      real(dp), intent(inout), contiguous :: d(:, :)
      complex(dp), allocatable :: y(:, :), w(:, :)
      real(dp), allocatable :: parts(:, :)
      integer :: n, k

      n = size(frozen%poles)
      allocate (y(n, n), w(n, n))
      parts = times("NN", d, rule%into)
      do k = 1, size(rule%values)
         call solve(1/(h*rule%values(k)), parts(:, 2*k - 1), parts(:, 2*k))
      end do
      call multiply("NN", parts, rule%back, d)

   contains

      !> Overwrites C with the Y of shift Y - YL = shift C, less L'Y on the left if two-sided.
      subroutine solve(shift, re, im)
         complex(dp), intent(in) :: shift
         real(dp), intent(inout) :: re(n, n), im(n, n)
         integer :: i, j

         y = shift*cmplx(re, im, dp)
         if (is_two_sided) call multiply_complex("CN", frozen%z, y, w)
         if (is_two_sided) y = w
         call multiply_complex("NN", y, frozen%z, w)
         do j = 1, n
            do i = 1, j - 1
               w(:, j) = w(:, j) + w(:, i)*frozen%t(i, j)
            end do
            if (.not. is_two_sided) w(:, j) = w(:, j)*reciprocal(shift - frozen%t(j, j))
            do i = 1, merge(n, 0, is_two_sided)
               w(i, j) = (w(i, j) + dot_product(frozen%t(:i - 1, i), w(:i - 1, j))) &
                         *reciprocal(shift - frozen%t(j, j) - conjg(frozen%t(i, i)))
            end do
         end do
         call multiply_complex("NC", w, frozen%q, y)
         if (is_two_sided) w = y
         if (is_two_sided) call multiply_complex("NN", frozen%q, w, y)
         re = real(y, dp)
         im = aimag(y)
      end subroutine solve

      subroutine multiply_complex(ops, a, b, c)
         character(2), intent(in) :: ops
         complex(dp), intent(in) :: a(n, n), b(n, n)
         complex(dp), intent(inout) :: c(n, n)
         complex(dp), parameter :: one = 1, none = 0

         call zgemm(ops(1:1), ops(2:2), n, n, n, one, a, n, b, n, none, c, n)
      end subroutine multiply_complex

      !> The shifts of the shortest steps would overflow when squared.
      pure complex(dp) function reciprocal(z)
         complex(dp), intent(in) :: z

         associate (shrink => 1/(abs(real(z, dp)) + abs(aimag(z))))
            associate (u => z*shrink)
               reciprocal = conjg(u)*(shrink/(real(u, dp)**2 + aimag(u)**2))
            end associate
         end associate
      end function reciprocal
   end subroutine newton_correction
end module collocation
